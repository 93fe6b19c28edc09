"""Raw channels with gaps: unwrapping, differences, filters and faults."""
