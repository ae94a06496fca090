"""GPX, SUMO's FCD, GeoLife's .plt, GeoJSON and other JSON, each laid out as a table."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any
from xml.sax import ContentHandler, SAXParseException
from xml.sax.xmlreader import AttributesImpl

import msgspec
from defusedxml import DefusedXmlException
from defusedxml.expatreader import create_parser

from edgealloc.files.sheets import Line, Sheet, sheets_of
from edgealloc.system.errors import EdgeallocError
from edgealloc.system.source import Source
from edgealloc.system.text import Text

_FIELDS = ["id", "time", "lat", "lon"]
_PLT_ROW = re.compile(r"[^,]*,[^,]*,[^,]*,[^,]*,[^,]*,\d{4}-\d\d-\d\d,\d\d:\d\d:\d\d")
_AXIS = re.compile(r"(lat|latitude|lon|lng|long|longitude)$", re.IGNORECASE)
_LATITUDE = re.compile(r"(?i:(\b|_)lat|latitude)(\b|_|E7|I$)|Lat$")
_LONGEST_TEXT = 10_000
_LONGEST_TAG = 16 << 20
_DEEPEST = 100
_LARGEST_JSON = 1 << 30


_UNKNOWN = {  # common formats that would otherwise be taken for a table with odd columns, or for bad GeoJSON
    "an OwnTracks Recorder file": rb"\A\d{4}-\S+\t[^\t\n]*\t\{",
    "Google's Timeline": rb'\A[{\[][\s{]*"(timelineObjects|semanticSegments|rawSignals)"',
    "an ns-2 movement file": rb"(?m)^\$(node_\(\d+\) set|ns_ at) ",
    "an NMEA log": rb"\A[$!](G[A-Z]{4}|AIVDM),",
    "GTFS-realtime as Protocol Buffers": rb"\A.?\n?\x03[12]\.0",
}


def not_known(source: Source, cause: str) -> EdgeallocError:
    return EdgeallocError(
        f"{source.path}: {cause}, which is not a known format; convert it to a table (CSV, Excel or ODS) with one "
        "position in each row, or to GPX, GeoJSON, JSON with lat and lon in each record, GeoLife's .plt or SUMO's FCD"
    )


def any_sheets(source: Source, encoding: str | None) -> list[Sheet]:
    """Return the ways to read a file, whose kind is told by its content."""
    if source.is_workbook:
        return sheets_of(source, encoding)
    start = source.head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    for kind, sign in _UNKNOWN.items():
        if re.search(sign, start):
            raise not_known(source, f"seems to be {kind}")
    if re.match(rb"<(\?xml|!--|!DOCTYPE|gpx|fcd-export|kml|html)", start, re.IGNORECASE):
        return [_laid_out(_FIELDS, partial(_xml, source))]
    if re.match(rb"\{\s*\"|\[\s*\{", start):
        return [_json(source)]
    lines = start.decode("latin-1").splitlines()
    if source.name.lower().endswith(".plt") or (len(lines) > 6 and "WGS 84" in lines[1] and _PLT_ROW.match(lines[6])):
        return [_laid_out(_FIELDS[1:], partial(_plt, Text(source, encoding)))]
    return sheets_of(source, encoding)


def _laid_out(header: list[str], rows: Callable[[], Iterator[Line]], unit: str = "line") -> Sheet:
    return Sheet([(0, header)], lambda _: rows(), unit=unit)


def _plt(text: Text) -> Iterator[Line]:
    for number, line in enumerate(text.lines(), start=1):
        if line.strip() and (number > 6 or _PLT_ROW.match(line)):
            lat, lon, _, _, _, date, time = [*line.strip().split(","), *[""] * 6][:7]
            yield number, [f"{date} {time}Z" if time else "", lat, lon]  # GeoLife's times are GMT


class _Points(ContentHandler):
    """Collects the points of GPX tracks, or of the vehicles and persons in FCD."""

    def __init__(self, source: Source) -> None:
        super().__init__()
        self.rows: list[Line] = []
        self.line: Callable[[], int] = lambda: 0
        self.elements = 0
        self._source = source
        self._path: list[str] = []
        self._text = self._track = self._time = ""
        self._tracks = 0
        self._point: Line | None = None

    def startElement(self, name: str, attrs: AttributesImpl) -> None:  # noqa: N802
        name, self._text = name.rpartition(":")[2], ""
        self.elements += 1
        self._path.append(name)
        if len(self._path) > _DEEPEST:
            raise self._refusal("is nested too deeply")
        if self._path[0] not in ("gpx", "fcd-export"):
            raise self._refusal(f"is XML of the kind <{name}>, and only GPX and SUMO's FCD can be read")
        if name == "trk":
            self._tracks += 1
            self._track = "" if self._tracks == 1 else f"{self._source.name.rpartition('.')[0]}-{self._tracks}"
        elif name == "trkpt":
            self._point = self.line(), [self._track, "", attrs.get("lat", ""), attrs.get("lon", "")]
        elif name == "timestep":
            self._time = attrs.get("time", "")
        elif self._path[-2:-1] == ["timestep"] and name in ("vehicle", "person", "container"):
            self.rows.append((self.line(), [attrs.get("id", ""), self._time, attrs.get("y", ""), attrs.get("x", "")]))

    def characters(self, content: str) -> None:
        self._text = (self._text + content)[:_LONGEST_TEXT]

    def endElement(self, name: str) -> None:  # noqa: N802
        if self._path[-2:] == ["trk", "name"]:
            self._track = self._text.strip() or self._track
        elif self._point and self._path[-2:] == ["trkpt", "time"]:
            time = self._text.strip()
            self._point[1][1] = time + "Z" * bool(re.search(r"T[\d:.]+$", time))  # GPX is in UTC
        elif self._point and self._path[-1] == "trkpt":
            self.rows.append(self._point)
        self._path.pop()

    def _refusal(self, cause: str) -> EdgeallocError:
        return EdgeallocError(f"{self._source.path}, line {self.line()}: {cause}")


def _xml(source: Source) -> Iterator[Line]:
    points, parser, idle = _Points(source), create_parser(), 0
    parser.setContentHandler(points)
    points.line = lambda: parser.getLineNumber() or 0
    _refuse_a_grid(source)
    try:
        for chunk in source.chunks():
            before = points.elements
            parser.feed(chunk if before else chunk.lstrip())
            idle = idle + len(chunk) if points.elements == before else 0
            if idle > _LONGEST_TAG:
                raise EdgeallocError(
                    f"{source.path}, line {points.line()}: has an element of over {_LONGEST_TAG >> 20} MiB"
                )
            yield from points.rows
            points.rows.clear()
        parser.close()
    except SAXParseException as error:
        raise EdgeallocError(
            f"{source.path}, line {error.getLineNumber()}: is not whole XML ({error.getMessage()})"
        ) from None
    except DefusedXmlException:
        raise EdgeallocError(
            f"{source.path}: defines entities, which can unpack without bound; remove its DOCTYPE"
        ) from None
    except (LookupError, ValueError) as error:
        raise EdgeallocError(f"{source.path}: cannot be read as XML ({error}); save it as UTF-8") from None
    yield from points.rows


def _refuse_a_grid(source: Source) -> None:
    """A small network in metres has numbers that could be degrees. SUMO's own header or its two decimals tell."""
    head = next(source.chunks(), b"")
    if b"<fcd-export" in head and not re.search(rb'geo value="(true|1)"', head):
        numbers = re.findall(rb' [xy]="-?(\d{1,9})\.?(\d*)"', head)
        if numbers and (any(int(whole) > 180 for whole, _ in numbers) or all(len(rest) <= 2 for _, rest in numbers)):
            raise EdgeallocError(f"{source.path}: its x and y are metres, not degrees; run SUMO with --fcd-output.geo")


class _Document(msgspec.Struct):
    """A JSON object. If it is a GeoJSON collection, its features are still unread."""

    features: list[msgspec.Raw] = []
    crs: Any = None


def _json(source: Source) -> Sheet:
    data = bytearray()
    for piece in Text(source).pieces():
        data += piece.encode()
        if len(data) > _LARGEST_JSON:
            raise EdgeallocError(f"{source.path}: is over 1 GiB, which is the limit for JSON; save it as CSV")

    def records() -> Iterator[tuple[int, dict[str, str]]]:
        try:
            for number, record in enumerate(_records(source, data), start=1):
                yield from ((number, row) for row in _rows(record))
        except (msgspec.MsgspecError, RecursionError) as error:
            raise EdgeallocError(f"{source.path}: is not whole JSON ({error})") from None

    names = list(dict.fromkeys(name for _, row in islice(records(), 1000) for name in row))
    if not names and not re.search(rb'"FeatureCollection"|"gtfs_?[rR]ealtime', data):  # those may be empty
        raise not_known(source, "is JSON without a latitude in its records")
    return _laid_out(
        names or _FIELDS, lambda: ((n, [row.get(name, "") for name in names]) for n, row in records()), "record"
    )


def _records(source: Source, data: bytearray) -> Iterator[dict[str, Any]]:
    """Yield those of each JSON value in the file. Large arrays are decoded an item at a time."""
    for document in msgspec.json.Decoder(msgspec.Raw).decode_lines(data):
        found = msgspec.json.decode(document, type=_Document | list[msgspec.Raw])
        if isinstance(found, list):
            found = _Document(features=found)
        if found.crs and not re.search("4326|CRS84", str(found.crs)):
            raise EdgeallocError(
                f"{source.path}: its crs is not longitude and latitude; export it in WGS 84 (EPSG:4326)"
            )
        for item in found.features or [document]:
            yield from _with_positions(msgspec.json.decode(item), {})


def _with_positions(node: object, around: dict[str, str]) -> Iterator[dict[str, Any]]:
    """Yield the objects that have a position, at any depth. Each inherits from those around it, as a feed's time."""
    if isinstance(node, list):
        for item in node:
            yield from _with_positions(item, around)
    elif isinstance(node, dict):
        if _is_feature(node) or any(map(_LATITUDE.search, fields := dict(_flat(node)))):
            yield around | node
        else:
            yield from _with_positions(list(node.values()), around | fields)


def _is_feature(record: dict[str, Any]) -> bool:
    return "geometry" in record or record.get("type") == "Feature"


def _flat(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        elif not isinstance(value, list):
            yield prefix + key, "" if value is None else str(value).strip()


def _rows(record: dict[str, Any]) -> Iterator[dict[str, str]]:
    if _is_feature(record):
        yield from _feature_rows(record)
    else:
        sender = {"device id": record["from"]} if "from" in record and record.keys() & {"payload", "decoded"} else {}
        yield dict(_flat(record | sender))  # Meshtastic's `id` is that of the packet


def _feature_rows(feature: dict[str, Any]) -> Iterator[dict[str, str]]:
    """A point is one row. A line with a time for each point is a row for each; any other is a trip from end to end."""
    properties, geometry = _member(feature, "properties"), _member(feature, "geometry")
    # The geometry says where a feature is, so a property that says so too would only clash.
    row = {key: value for key, value in _flat(properties) if not _AXIS.search(key)}
    if "id" in feature:
        row["feature id"] = str(feature["id"])
    points = geometry.get("coordinates")
    if geometry.get("type") != "LineString" or not isinstance(points, list) or not points:
        yield row | _spot(points if geometry.get("type") == "Point" else None)
    elif times := next(
        (properties[key] for key in ("times", "coordTimes", "timestamps") if isinstance(properties.get(key), list)),
        None,
    ):
        row.pop("time", None)
        row.setdefault("track id", row.get("feature id", ""))
        for time, point in zip(times, points, strict=False):
            yield {key: value for key, value in row.items() if value} | {"time": str(time)} | _spot(point)
    else:
        yield row | _spot(points[0]) | _spot(points[-1], "end_")


def _member(feature: dict[str, Any], key: str) -> dict[str, Any]:
    return member if isinstance(member := feature.get(key), dict) else {}


def _spot(point: object, prefix: str = "") -> dict[str, str]:
    lon, lat = map(str, point[:2]) if isinstance(point, list) and len(point) > 1 else ("", "")
    return {f"{prefix}lat": lat, f"{prefix}lon": lon}
