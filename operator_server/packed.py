"""A feeder's whole measurement as one binary message, for a source that has every point.

After the header come little-endian arrays, in the order of `Measurement`'s fields: float64 for
readings, int16 for taps, and one byte for each capacitor's switch.
"""

import struct
import zlib

import numpy as np

from feedersafe.feeder.model import Feeder
from feedersafe.powerflow.measurement import Measurement, Points
from feedersafe.server.messages import VERSION, MessageError

KIND = 32
# version, kind, tick, and the CRC-32 of the points' names joined by line feeds
_HEADER = struct.Struct("<BBII")
_MAX_VOLTAGE_PU = 2.0
_MAX_LOADING = 1000.0


def is_packed(payload: bytes) -> bool:
    """JSON has no second byte of a space after a first that is a control code."""
    return len(payload) > 1 and payload[0] < ord("\t") and payload[1] == KIND


class Packing:
    def __init__(self, feeder: Feeder, points: Points) -> None:
        regulators, capacitors = (len(feeder.regulators),), (len(feeder.capacitors),)
        self._layout = np.dtype(
            [
                ("values", "<f8", (len(points.names),)),
                ("taps", "<i2", regulators),
                ("regulator_v", "<f8", regulators),
                ("closed", "u1", capacitors),
                ("capacitor_reading", "<f8", capacitors),
            ]
        )
        self._names_crc = zlib.crc32("\n".join(points.names).encode())
        self._highest = np.full(len(points.names), _MAX_LOADING)
        self._highest[points.meters] = _MAX_VOLTAGE_PU
        self._taps = (
            np.array([regulator.min_tap for regulator in feeder.regulators]),
            np.array([regulator.max_tap for regulator in feeder.regulators]),
        )

    def pack(self, tick: int, measurement: Measurement) -> bytes:
        record = np.zeros((), self._layout)
        for name in self._layout.names or ():
            record[name] = getattr(measurement, name)
        return _HEADER.pack(VERSION, KIND, tick, self._names_crc) + record.tobytes()

    def unpack(self, payload: bytes) -> tuple[int, Measurement]:
        if payload[0] != VERSION:
            raise MessageError("version", f"only version {VERSION} is known")
        if len(payload) != _HEADER.size + self._layout.itemsize:
            raise MessageError("malformed", "its size does not fit this feeder's points")
        _, _, tick, names_crc = _HEADER.unpack_from(payload)
        if names_crc != self._names_crc:
            raise MessageError("malformed", "it was made for another feeder's points")
        record = np.frombuffer(payload, self._layout, offset=_HEADER.size)[0]
        found = Measurement(
            record["values"].copy(),
            record["taps"].astype(np.int64),
            record["regulator_v"].copy(),
            record["closed"] > 0,
            record["capacitor_reading"].copy(),
        )
        sound = (
            ((found.values >= 0) & (found.values <= self._highest)).all()
            and ((found.taps >= self._taps[0]) & (found.taps <= self._taps[1])).all()
            and np.isfinite(found.regulator_v).all()
            and np.isfinite(found.capacitor_reading).all()
        )
        if not sound:
            raise MessageError("nonsense", "a reading is impossible")
        return tick, found
