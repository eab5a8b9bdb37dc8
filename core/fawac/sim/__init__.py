"""Seeded episodes in Bullet, or in any Gymnasium environment that reports a cost."""
