"""What a column's header says: a name, a unit, a circuit node, a run."""

import re
from collections.abc import Sequence

from calib.readers.units import is_time_unit, parse_unit

TIME_NAME = re.compile(
    r"t|times?|time[ _]?stamps?|zeit|temps|tempo|tiempo|tijd|tid|czas|x-axis|elapsed.*"
    r"|.*[ _]times?",
    re.IGNORECASE,
)
_INPUT = re.compile(
    r"(v_?|i_?)?in|u|input.*|stim.*|dac\d*|source|drive|command|excitation|awg|eingang.*|entr[eé]e",
    re.IGNORECASE,
)
_UNIT_IN_BRACKETS = re.compile(r"(.*?)\s*[(\[{<]\s*(?:in )?([^()\[\]{}<>]*?)\s*[)\]}>]")
_UNIT_AT_THE_END = re.compile(r"(.+?)(?:\s*[/,]\s*|_| in | )([^\s_/,]+)")
# SPICE's V(node), I(part), Id(M1) and VDB(node), Cadence's VT("/node"), and the like.
_PROBE = re.compile(
    r"(v|i|[vi](?:t|f|db|m|p|r|i)|i[xdgsbce]|db|db20|mag|c?ph|phase|phasedeg)"
    r"\(((?:[^()]|\([^()]*\))+)\)",
    re.IGNORECASE,
)
_OWN_UNIT = re.compile(r"[Vv]\([mu\u00b5\u03bc]?V\)|[Ii]\([munpf\u00b5\u03bc]?A\)")
_RUN = re.compile(r"(.+?)\s*\(([^()]+=[^()]+)\)")


def split_header(header: str, among_probes: bool = False) -> tuple[str, str]:
    """Return a header's name and its unit, as in "Time (ms)", "t/ms" or "time_ms".

    "V(out)" is a name. So is "V(mV)" if it stands `among_probes`; by itself it states a unit.
    """
    if _is_probe(header) or (among_probes and _PROBE.fullmatch(header)):
        return header, ""
    if match := _UNIT_IN_BRACKETS.fullmatch(header):
        tells_columns_apart = re.search(r"[\d=]", match[2].removeprefix("1/"))
        if tells_columns_apart and not TIME_NAME.fullmatch(match[1]):  # As in "out[3]".
            return header, ""
        return match[1], match[2]
    # A lone letter after a name is more often a label, as in "syn_a" or "Channel A".
    match = _UNIT_AT_THE_END.fullmatch(header)
    if match and parse_unit(match[2]) and (len(match[2]) > 1 or match[2] in "sV" or "/" in header):
        is_a_path = header.startswith("/")  # Cadence's "/I0/na" is a node.
        if not is_a_path:
            return match[1], match[2]
    is_only_a_unit = is_time_unit(header) and len(header) > 1  # Such as "ms".
    return header, header if is_only_a_unit else ""


def split_headers(headers: Sequence[str]) -> list[tuple[str, str]]:
    """Return the name and unit in each header of one table."""
    among_probes = any(map(_is_probe, headers))
    return [split_header(header, among_probes) for header in headers]


def _is_probe(header: str) -> bool:
    match = _PROBE.fullmatch(header)
    if match is None or _OWN_UNIT.fullmatch(header):
        return False
    return match[2].lower() not in ("db", "deg", "degrees", "rad", "\u00b0")


def split_probe(name: str) -> tuple[str, str]:
    """Return the quantity and the node in "V(node)". Any other name is a node by itself."""
    if name.lower().endswith("#branch"):  # The current through a part, in Xyce and ngspice.
        return "i", name.rpartition("#")[0]
    match = _PROBE.fullmatch(name)
    quantity, node = (match[1].lower(), match[2]) if match else ("", name)
    quoted = re.search(r'"([^"]+)"', node)
    return quantity, quoted[1] if quoted else node


def split_run(name: str) -> tuple[str, str]:
    """Return the signal and the run in a name such as "/out (mcparamset=3)"."""
    match = _RUN.fullmatch(name)
    return (match[1], match[2]) if match else (name, "")


def is_input_name(name: str) -> bool:
    """Return whether a signal, or the node that it probes, is named as the stimulus."""
    node = split_probe(name)[1]
    if node.startswith("/"):  # Cadence's "/Vin", or "/Iin/PLUS" for the current at a terminal.
        node = node.removesuffix("/PLUS").removesuffix("/MINUS").rpartition("/")[2]
    return bool(_INPUT.fullmatch(node))
