"""A correction's findings in words, as text and as HTML."""

import html
import textwrap

from torch_eoplus.findings import Balance, Findings, SourceReport

STATUS_WORDS = {
    "used": "used",
    "partly_used": "partly used",
    "no_gain": "not used",
    "contradicted": "contradicted",
    "not_selected": "not selected",
}
_COLUMNS = ("Source", "Status", "Gain alone", "p-value")


def as_text(findings: Findings, size: int, moves: bool) -> str:
    """Describe a correction of `size` parameters, whose shift is not zero if it `moves`."""
    lines = [_title(findings, size)]
    for label, text in _statements(findings, moves):
        lines += textwrap.wrap(
            text, 96, initial_indent=f"  {label:<14}", subsequent_indent=" " * 16
        )
    if findings.sources:
        table = [_COLUMNS, *(_cells(report, findings.balance) for report in findings.sources)]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines.append("")
        lines += [("  " + "   ".join(map(str.ljust, row, widths))).rstrip() for row in table]
    return "\n".join(lines)


def as_html(findings: Findings, size: int, moves: bool) -> str:
    """Return the same as `as_text`, as tables for a notebook."""

    def row(cells: tuple[str, ...], tags: tuple[str, ...]) -> str:
        pairs = zip(cells, tags, strict=True)
        inner = "".join(f'<{t} style="text-align:left">{html.escape(c)}</{t}>' for c, t in pairs)
        return f"<tr>{inner}</tr>"

    statements = "".join(row(pair, ("th", "td")) for pair in _statements(findings, moves))
    page = f"<p><b>{html.escape(_title(findings, size))}</b></p><table>{statements}</table>"
    if findings.sources:
        sources = "".join(
            row(_cells(report, findings.balance), ("td",) * 4) for report in findings.sources
        )
        page += f"<table>{row(_COLUMNS, ('th',) * 4)}{sources}</table>"
    return page


def _title(findings: Findings, size: int) -> str:
    counts = f"{size:,} parameter{'s' * (size != 1)}, {findings.rows:,} rows"
    return f"Correction: {findings.verdict} ({counts}; {findings.method})"


def _statements(findings: Findings, moves: bool) -> list[tuple[str, str]]:
    if findings.verdict == "mismatch":
        found = "The rows or the loss do not match the model, so the shift is zero."
        return [("Test loss", "Unchanged."), ("Found", found), ("Next", " ".join(findings.notes))]
    statements = [("Test loss", _test_loss(findings, moves)), ("Found", _found(findings))]
    if findings.balance is None:
        statements.append(("Excess risk", _gain(findings)))
    else:
        statements.append(("Weights", _weights(findings.balance, findings.rows)))
    if not findings.guarded:
        statements.append(("Guard", "Off: the shift is whole, whatever the verdict."))
    elif findings.guard_scale < 0.995:
        text = f"The shift was larger than chance explains, so {findings.guard_scale:.0%} was kept."
        statements.append(("Guard", text))
    if findings.unconverged is not None:
        statements.append(("Training", _training(findings.unconverged)))
    statements += [("Note", f"{s.name}: {s.note}") for s in findings.sources if s.note]
    statements += [("Note", note) for note in findings.notes]
    return [*statements, ("Next", _advice(findings, moves))]


def _test_loss(findings: Findings, moves: bool) -> str:
    if not moves:
        return "Unchanged."
    if findings.loss_ratio is None or findings.loss_ratio_interval is None:
        return (
            "The change is unknown. To measure it, pass `validation` rows, and use a loss that is "
            "never negative."
        )
    ratio, (low, high) = findings.loss_ratio, findings.loss_ratio_interval
    caveat = " That is for the reweighted rows, which may vary less than the population."
    return (
        f"Expect {abs(1 - ratio):.1%} {'less' if ratio <= 1 else 'more'}: a ratio of {ratio:.3f}, "
        f"with a 90% interval of {low:.3f} to {high:.3f}."
    ) + caveat * (findings.balance is not None)


def _weights(balance: Balance, rows: int) -> str:
    text = (
        f"The {rows:,} rows are worth {balance.effective_rows:,.0f} of equal weight, and the "
        f"largest factor is {balance.largest_weight:.3g}."
    )
    cells = [cell for cell in balance.cells if cell.spread > 0]
    if not cells:
        return text
    worst = max(cells, key=lambda cell: abs(cell.before - cell.claimed) / cell.spread)
    return (
        f"{text} The widest gap, in {worst.label} of {worst.source}, went from {worst.before:.4g} "
        f"to {worst.after:.4g}, against the claimed {worst.claimed:.4g}."
    )


def _found(findings: Findings) -> str:
    if not findings.sources:
        return "No side information was given."
    rejected = [s.name for s in findings.sources if s.status in ("contradicted", "partly_used")]
    if rejected:
        return f"The data contradict {', '.join(rejected)}."
    if findings.balance is not None:
        return (
            "A biased sample cannot reject a table: every gap is put down to selection. The result "
            "is only as right as the tables, and mends only the bias that they describe."
        )
    fit = "consistent with" if findings.p_value >= 0.05 else "in some tension with"
    return f"The data are {fit} the side information (p = {findings.p_value:.2g})."


def _gain(findings: Findings) -> str:
    if findings.risk_ratio > 1.03:
        return f"None: expect {findings.risk_ratio - 1:.0%} more excess risk than with no shift."
    if findings.risk_ratio >= 0.97 or findings.verdict == "no_gain":
        return "None that stands out from sampling error."
    amount = f"{1 - findings.risk_ratio:.0%} less excess risk (ratio {findings.risk_ratio:.2f})"
    text = (
        f"{'Up to' if _is_damped(findings) else 'About'} {amount}. That is the loss above that of "
        "the best parameters, and noise makes up the rest."
    )
    if _is_damped(findings):
        text += " The figure leaves out a flexible model's bias, so expect a smaller gain."
    return text


def _is_damped(findings: Findings) -> bool:
    return findings.method.endswith("damped")


def _training(unconverged: float) -> str:
    if unconverged < 0.01:
        return "Converged."
    state = "Nearly converged" if unconverged < 0.3 else "Not converged"
    return (
        f"{state}: more optimisation would lower the training loss by {unconverged:.2g} times "
        "the excess risk due to sampling."
    )


def _advice(findings: Findings, moves: bool) -> str:
    if findings.verdict == "improves":
        return "Call correction.apply(model); correction.revert(model) undoes it."
    if findings.verdict == "contradicted":
        advice = "Check the claim's units, groups and population against the training rows. "
        advice += (
            "If it is a known mean or share that is right for the population, and the rows are not "
            'a random sample of that, pass sample="biased" to fit the population. '
        )
        if _is_damped(findings) and (findings.unconverged or 0) > 1:
            advice += "An underfitted model's residuals can fail the test too: train it further. "
        if not findings.guarded:
            return advice + "Do not apply this shift."
        return advice + (
            "The shift leaves out what was rejected." if moves else "The shift is zero."
        )
    advice = "Keep the model as it is, or look for side information closer to what it predicts."
    if _is_damped(findings) and not findings.path:
        advice += " For a network, fit(..., validation=...) allows more steps."
    return advice


def _cells(report: SourceReport, balance: Balance | None) -> tuple[str, ...]:
    is_tested = balance is None or all(cell.source != report.name for cell in balance.cells)
    numbers = (f"{max(report.gain, 0):.0%}", f"{report.p_value:.2g}")
    return (
        report.name,
        STATUS_WORDS[report.status],
        *(numbers if is_tested else ("–", "–")),
    )
