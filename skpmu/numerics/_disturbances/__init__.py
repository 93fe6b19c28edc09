"""Where a record leaves ambient conditions: the one disturbance finder of the package."""

from skpmu.numerics._disturbances.channels import Disturbance, shared_frequency, without_spikes
from skpmu.numerics._disturbances.finder import find_disturbances

# In a frame's `attrs`, which its slices inherit: the finder has seen no disturbance start in it.
UNDISTURBED = "undisturbed"
DISTURBED = "disturbed"  # likewise: the first and last index label of all that it has seen

__all__ = [
    "DISTURBED",
    "UNDISTURBED",
    "Disturbance",
    "find_disturbances",
    "shared_frequency",
    "without_spikes",
]
