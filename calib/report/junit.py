"""Validation results as JUnit XML, which CI servers read."""

import re
from collections.abc import Sequence
from xml.etree import ElementTree

from calib.base.files import PathLike
from calib.store.atomic import write_atomically
from calib.systems.scores import BAD_NRMSE
from calib.validate.suite import SuiteCase


def _legal_in_xml(text: str) -> str:
    """XML cannot hold most control characters, even escaped."""
    return re.sub("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", "?", text)


def write_junit(path: PathLike, name: str, cases: Sequence[SuiteCase]) -> None:
    """Write a test case for each device, system and method."""
    root = ElementTree.Element("testsuites")
    errors = sum(bool(case.errors) for case in cases)
    counts = {
        "tests": len(cases),
        "errors": errors,
        "failures": sum(not c.passed for c in cases) - errors,
    }
    suite = ElementTree.SubElement(
        root, "testsuite", {k: str(n) for k, n in counts.items()}, name=_legal_in_xml(name)
    )
    for case in cases:
        title = _legal_in_xml(f"{case.system}: {case.method}")
        test = ElementTree.SubElement(
            suite, "testcase", classname=_legal_in_xml(case.device), name=title
        )
        measured = f"NRMSE {case.nrmse:.4f} over {len(case.values)} seeds"
        if case.errors:
            ElementTree.SubElement(test, "error", message=_legal_in_xml(" ".join(case.errors)))
        elif not case.passed:
            limit = BAD_NRMSE if case.threshold is None else case.threshold
            ElementTree.SubElement(test, "failure", message=f"{measured} is above {limit:g}")
        ElementTree.SubElement(test, "system-out").text = measured
    ElementTree.indent(root)
    write_atomically(path, ElementTree.tostring(root, "utf-8", xml_declaration=True))
