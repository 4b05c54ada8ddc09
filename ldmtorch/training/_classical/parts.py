"""The parts of a `ClusteredModel` that training works on: private to `models`, they enter only here."""

from ldmtorch.models._clustered import Chains, Occupancies, TiedStream, Tying, pad, states_in_band

__all__ = ["Chains", "Occupancies", "TiedStream", "Tying", "pad", "states_in_band"]
