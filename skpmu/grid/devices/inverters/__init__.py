"""The converter, electrical control and plant control of an inverter plant."""
