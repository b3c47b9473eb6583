"""SDAT-CH, the Swiss operators' XML: ValidatedMeteredData, document type E66.

Import and export are two metering points. A value with any Condition is an estimate, and an empty Volume is
unknown. Reactive energy and E31 sums are not used. A community's two shares count only without their total.
"""

from datetime import UTC, datetime
from pathlib import Path
from xml.etree.ElementTree import Element

from wattmesh_formats.meters.operators.messages import UNITS, Message, Register, Value
from wattmesh_formats.tables.vocabulary import EXPORT, IMPORT
from wattmesh_formats.tables.xml_elements import elements_of, fields_of
from wattmesh_orchestrator.accounts.readings import Quality
from wattmesh_protocol.errors import InputError
from wattmesh_protocol.slots import DAY_S, HOUR_S

_ROLES = {"ConsumptionMeteringPoint": IMPORT, "ProductionMeteringPoint": EXPORT}
# Active energy and active power, and a local community's share of the energy and the rest of it.
_MEASURED = ("8716867000030", "8716867000016", "")
_SHARES = {"2404050010123": "local", "2404050010124": "residual"}
_RESOLUTIONS_S = {"MIN": 60, "HUR": HOUR_S, "DAY": DAY_S}
_CANCELLATION = "1"
_MOST_CANCELLED = 400_000


def read_sdat(path: Path, text: str) -> list[Message]:
    message, blocks = Message(path), 0
    try:
        for element in elements_of(path, text):
            if element.tag == "InstanceDocument":
                fields = fields_of(element)
                message.document = fields.get("DocumentID", "")
                message.created = _instant(fields["Creation"]) if fields.get("Creation") else 0
                message.is_cancellation = fields.get("Status") == _CANCELLATION
            elif element.tag == "MeteringData":
                blocks += 1
                register, values = _block(element, is_cancelled=message.is_cancellation)
                message.values.setdefault(register, []).extend(values)
                element.clear()
    except (KeyError, ValueError, OverflowError):
        place = f"MeteringData {blocks}" if blocks else "its header"
        raise InputError(
            f"{path}: {place} has a time, a resolution, a position or a volume that is missing or "
            "does not fit. Ask the operator for the file again."
        ) from None
    return [message]


def _instant(text: str) -> int:
    """The standard has all times in UTC."""
    time = datetime.fromisoformat(text)
    return int(time.replace(tzinfo=time.tzinfo or UTC).timestamp())


def _block(block: Element, *, is_cancelled: bool) -> tuple[Register, list[Value]]:
    parts = {child.tag: fields_of(child) for child in block if child.tag != "Observation"}
    start, end = (_instant(parts["Interval"][name]) for name in ("StartDateTime", "EndDateTime"))
    length_s = int(parts["Resolution"]["Resolution"]) * _RESOLUTIONS_S[parts["Resolution"]["Unit"]]
    starts, values = range(start, end, length_s), []
    for fields in map(fields_of, block.iterfind("Observation")):
        if not 0 < (position := int(fields["Sequence"])) <= len(starts):
            raise ValueError
        # The conditions are 21 for a temporary value and 56 for an estimate. A true value has none.
        quality = Quality.ESTIMATED if fields.get("Condition") else Quality.MEASURED
        values.append(Value.of(starts[position - 1], length_s, fields.get("Volume", ""), quality))
    if is_cancelled and not values:
        values = [Value.of(at, length_s, "", Quality.UNKNOWN) for at in starts[:_MOST_CANCELLED]]
    return _register(parts), values


def _register(parts: dict[str, dict[str, str]]) -> Register:
    kind = next((tag for tag in _ROLES if tag in parts), None)
    product = parts.get("Product", {})
    code = product.get("ID") or product.get("ebIXCode") or product.get("VSENationalCode", "")
    unit = product.get("MeasureUnit", "").upper()
    if not kind:
        # An exchange between networks, or the sums of an E31 document.
        return Register("", "sums of no member's metering point", is_electricity=False)
    point = parts[kind]["VSENationalID"]
    if code not in (*_MEASURED, *_SHARES) or (unit and unit not in UNITS):
        return Register(point, f"product {code} in {unit}", is_electricity=False)
    name = " ".join(filter(None, (_ROLES[kind], _SHARES.get(code))))
    return Register(point, name, _ROLES[kind], UNITS.get(unit), is_share=code in _SHARES)
