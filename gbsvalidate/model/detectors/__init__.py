"""The kinds of detector. No module outside this package asks which kind it has."""

from gbsvalidate.model.detectors.base import Detector
from gbsvalidate.model.detectors.photon_counter import PhotonCounter
from gbsvalidate.model.detectors.threshold import ThresholdDetector
from gbsvalidate.support.errors import InputError

__all__ = ["PNR", "THRESHOLD", "Detector", "make_detector"]

PNR, THRESHOLD = PhotonCounter(), ThresholdDetector()


def make_detector(kind: str) -> Detector:
    for detector in (PNR, THRESHOLD):
        if detector.kind == kind:
            return detector
    raise InputError(f"detector: is {kind!r}. Give 'pnr' or 'threshold'.")
