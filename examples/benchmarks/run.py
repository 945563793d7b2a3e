"""Run benchmarks beside POT, check the values, and print the figures of docs/benchmarks.md."""

import argparse
import os
import sys
from pathlib import Path

# One thread for every library, unless a benchmark asks for more. It must precede the imports.
os.environ.update(
    dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
)
# With JAX installed, POT would be a little slower.
os.environ["POT_BACKEND_DISABLE_JAX"] = "1"
sys.path.append(str(Path(__file__).absolute().parent.parent))  # for the examples' corpus

import ablation
import built_on
import calls
import cliffs
import everyday
import geometries
import grids
import headlines
import learning
import lopsided
import matrices
import new_data
import one_axis
import one_step
import papers
import repeated
import scale
import sinkhorn
import soft
import specialists

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        headlines.headlines,
        sinkhorn.sinkhorn,
        matrices.families,
        everyday.options,
        everyday.gated,
        matrices.assignments,
        matrices.shapes,
        matrices.footprint,
        lopsided.lopsided,
        lopsided.kmeans,
        one_step.matrix_steps,
        one_step.grid_steps,
        one_step.tall_steps,
        one_step.assignment_steps,
        soft.soft_matrices,
        soft.soft_against_pot,
        soft.soft_at_scale,
        cliffs.cliffs,
        cliffs.choices,
        ablation.ablation,
        cliffs.cloud_cliffs,
        cliffs.chain,
        cliffs.time_limits,
        repeated.batches,
        repeated.warm_starts,
        repeated.large_clouds,
        scale.products,
        scale.data_set,
        scale.flows,
        grids.grids,
        grids.large_grids,
        grids.euclidean_grids,
        calls.pairing,
        calls.loss,
        calls.small_calls,
        calls.lines,
        one_axis.tiny_clouds,
        one_axis.sorted_lines,
        calls.distances,
        calls.distance_gradients,
        calls.other_metrics,
        learning.pairwise,
        new_data.map_accuracy,
        new_data.map_speed,
        new_data.dataset_pairing,
        geometries.documents,
        geometries.globe,
        learning.patched,
        built_on.gromov,
        built_on.large_gromov,
        built_on.barycenters,
        built_on.penalties,
        built_on.matching,
        specialists.sparse_assignments,
        specialists.oblong_assignments,
        specialists.graph_flows,
        papers.additive,
        papers.mechanical,
        papers.counts,
    )
}

TAKE_SIZES = ("families", "cliffs", "cloud_cliffs", "matrix_steps")

if __name__ == "__main__":
    listing = "\n".join(f"  {name:20}{benchmark.__doc__}" for name, benchmark in BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"benchmarks:\n{listing}",
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument("names", nargs="*", help="benchmarks to run, or 'all' (default: families)")
    parser.add_argument(
        "--dotmark", type=Path, metavar="FOLDER", help="solve the pairs in a DOTmark folder"
    )
    parser.add_argument(
        "--sizes", type=int, nargs="+", metavar="N", help=f"other sizes for {', '.join(TAKE_SIZES)}"
    )
    arguments = parser.parse_args()
    names = list(BENCHMARKS) if arguments.names == ["all"] else arguments.names
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"unknown benchmarks {sorted(unknown)}")
    if arguments.sizes and (fixed := set(names) - set(TAKE_SIZES)):
        parser.error(f"--sizes does not apply to {sorted(fixed)}")
    if arguments.sizes and min(arguments.sizes) < 2:
        parser.error("sizes must be at least 2")
    if arguments.dotmark:
        if not any(arguments.dotmark.rglob("data*_*.csv")):
            parser.error(f"{arguments.dotmark} holds no DOTmark images")
        grids.dotmark(arguments.dotmark)
    for name in names or ([] if arguments.dotmark else ["families"]):
        BENCHMARKS[name](**({"sizes": arguments.sizes} if arguments.sizes else {}))
