"""Results as a Markdown table and an SVG chart. `results[database][measure, contender]` is a median."""

# For each measure: its label, the peer, and whether more is better.
CHARTED = {
    "handled a second": ("Fetched and handled, beside Celery", "Celery", True),
    "singles a second": ("Single events, beside the textbook", "textbook", True),
    "singles p99 ms": ("Their 99th percentile", "textbook", False),
    "batch of 500 ms": ("A batch of 500", "textbook", False),
}


def table(results):
    lines = [f"| Measure | {' | '.join(results)} |", "|---" * (len(results) + 1) + "|"]
    for measure in dict.fromkeys(measure for measure, _ in next(iter(results.values()))):
        lines.append(f"| {measure} | {' | '.join(_cell(medians, measure) for medians in results.values())} |")
    return "\n".join(lines)


def _cell(medians, measure):
    """Each contender's figure, and after each but the first, how the first's compares with it."""
    (first, reference), *others = [
        (contender, value) for (name, contender), value in medians.items() if name == measure
    ]
    return "; ".join(
        [f"{first} {reference:,.1f}", *(f"{name} {value:,.1f} ({_ratio(reference / value)})" for name, value in others)]
    )


def _ratio(ratio):
    return f"{ratio:.2f}x" if ratio >= 0.5 else f"1/{1 / ratio:.1f}"


def chart(results):
    bars = []
    for measure, (label, peer, more_is_better) in CHARTED.items():
        for database, medians in results.items():
            ratio = medians[measure, "product"] / medians[measure, peer]
            bars.append((label, database, ratio if more_is_better else 1 / ratio))
    scale, y, shapes = 380 / max(ratio for _, _, ratio in bars), 44, []
    for number, (label, database, ratio) in enumerate(bars):
        if (place := number % len(results)) == 0:
            y += 12
            shapes.append(f'<text x="16" y="{y + 22}">{label}</text>')
        shapes.append(
            f'<rect x="270" y="{y}" width="{ratio * scale:.0f}" height="16" fill="{("#9ba0ff", "#464cd0")[place]}"/>'
        )
        shapes.append(f'<text x="{276 + ratio * scale:.0f}" y="{y + 13}">{ratio:.1f}x {database}</text>')
        y += 19
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 790 {y + 16}" '
        'font-family="sans-serif" font-size="13" fill="#1b1f2e">\n'
        f'<rect width="100%" height="100%" rx="8" fill="#fff"/>\n'
        f'<text x="16" y="30" font-size="15" font-weight="bold">Times as fast as the peer</text>\n'
        + "\n".join(shapes)
        + "\n</svg>\n"
    )
