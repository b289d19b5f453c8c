"""A feeder's sensitivities, kept on its tree so that their size and cost are linear in its own."""

from feedersafe.powerflow.radial.model import RadialModel
from feedersafe.powerflow.radial.sections import Sections

__all__ = ["RadialModel", "Sections"]
