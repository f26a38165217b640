"""The HTML report."""

from bayesmeta._findings import Findings
from bayesmeta.report._figures import Pictures
from bayesmeta.results._answer import Answer


def page(findings: Findings, sensitivity: Answer | None, why_not: str, pictures: Pictures) -> str:
    head = '<!doctype html><meta charset="utf-8"><meta name="generator" content="bayesmeta">'
    return head + findings._repr_html_()
