"""Classical samplers that imitate squeezed light at any size. They are no kind of light."""

from gbsvalidate.model.mockups.base import Mockup
from gbsvalidate.model.mockups.ips import IndependentPairsAndSingles
from gbsvalidate.model.mockups.pairs import Pairs

__all__ = ["MOCKUPS", "Mockup"]

MOCKUPS: dict[str, type[Mockup]] = {
    mockup.name: mockup for mockup in (Pairs, IndependentPairsAndSingles)
}
