"""Readers of tables whose cells are text: CSV, JSON lines and workbooks."""
