"""The evidence for a change of the network, behind TopologyChangeDetector."""
