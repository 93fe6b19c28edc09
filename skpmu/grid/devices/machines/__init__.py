"""Synchronous machines, each giving its stator current, torque and field current."""
