"""Speed and memory, as ratios taken in one run. Each module has `figures`. See docs/evidence.md."""
