"""Excitation systems, each giving the field voltage."""
