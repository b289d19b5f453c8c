"""Strategy I's one-step policy.

    Σ u[n] x_pred[n] = K (P* - C¹ A_s x̂) / (p̄ N)

The sum runs over the unlocked off bins to raise the power, and with a minus sign over the unlocked
on bins to lower it. Bins are emptied in turn, starting with the one that the thermostats are about
to switch.
"""

import numpy as np

from feedersafe.arrays import Floats


def switching_probabilities(predicted: Floats, share: float) -> Floats:
    """u, which switches `share` of the fleet on, or off if negative, or else all that it can."""
    intervals = len(predicted) // 4
    probabilities = np.zeros(2 * intervals)
    first = 0 if share > 0 else intervals
    wanted = abs(share)
    for index in reversed(range(first, first + intervals)):
        if wanted <= 0:
            break
        held = max(float(predicted[index]), 0.0)
        probabilities[index] = 1.0 if held <= wanted else wanted / held
        wanted -= held
    return probabilities
