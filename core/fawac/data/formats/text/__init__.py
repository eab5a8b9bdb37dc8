"""Tables whose cells are text: CSV, JSON lines and workbooks."""
