"""What people read: pages, plots, progress and figures in words."""
