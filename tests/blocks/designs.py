from offnominal.blocks.base import DesignOptions
from offnominal.findings import Table, Text
from offnominal.offline.report.terminal import show


def designed(config, name):
    """What `design` finds: the rows of each table by its title, and the text."""
    findings = config.blocks[name].design(config.context(name, {}), DesignOptions())
    show(findings)
    tables = {finding.title: finding.rows for finding in findings if isinstance(finding, Table)}
    return tables, " ".join(finding.text for finding in findings if isinstance(finding, Text))
