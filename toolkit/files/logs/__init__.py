"""Reading an export of appointments into a table of visits."""
