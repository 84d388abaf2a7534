"""Analysis of runs: traffic accounting, the paper's theorems, sweeps, figures and the HTML report."""
