"""The network that joins the units, and what the record says of it."""
