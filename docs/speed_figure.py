"""Draw speed.png, from the table of measured times in benchmarks.md."""

import collections
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

HERE = Path(__file__).parent
page = (HERE / "benchmarks.md").read_text(encoding="utf-8")
section = page.partition("## From 10 to 1,000 variables")[2].partition("\n## ")[0]
rows = [line.strip("| ").split(" | ") for line in section.splitlines() if line.startswith("|")][2:]
times, peers = collections.defaultdict(list), {}
for name, size, _, ours, _, peer, theirs, _ in rows:
    times[name].append([float(cell.replace(",", "")) for cell in (size, ours, theirs)])
    peers[name] = peer.partition(",")[0]

figure, panels = plt.subplots(2, 3, figsize=(9, 5), sharex=True, sharey=True, layout="constrained")
for panel, (name, points) in zip(panels.flat, times.items(), strict=True):
    sizes, ours, theirs = np.transpose(points)
    panel.loglog(sizes, ours, "o-", label="jaxsimplex")
    panel.loglog(sizes, theirs, "s--", color="gray", label=f"{peers[name]}, reformulated")
    panel.set_title(name)
    panel.legend(loc="upper left", frameon=False)
figure.supxlabel("variables")
figure.supylabel("milliseconds a problem, on one core")
figure.savefig(HERE / "speed.png", dpi=100)
