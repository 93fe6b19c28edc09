"""Arrays and equations. Internal: nothing here is public API."""
