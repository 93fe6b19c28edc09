"""Governors and turbines, each giving the mechanical power."""
