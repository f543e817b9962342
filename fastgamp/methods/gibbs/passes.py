"""Takes the chains over all blocks, a pair of chains to a thread."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastgamp._runtime.calls import Calls, invoke
from fastgamp._runtime.threads import every_part
from fastgamp.methods.gibbs import label_moves, labels, parameters, rows, visits
from fastgamp.methods.gibbs.chains import STRETCH, Chains, Sums
from fastgamp.methods.gibbs.design import Block
from fastgamp.methods.gibbs.target import Target

# In entries of a product: what a sweep costs for each column, and a pass for each row.
_COLUMN_COST, _ROW_COST, _LABEL_COST, _BLOCK_COST = 1100, 100, 1500, 3e4
# And a stored entry of a sparse matrix.
_SPARSE_COST = 20
# The log of the factor on rounding errors, at which the misfits are computed anew.
_MOST_STRETCH = 6.0
_FEWEST_SWEEPS, _MOST_SWEEPS = 2, 6
# An iteration has as many passes as make this cost, about half a millisecond. So Python's
# share is slight, and small problems get the accuracy that they can afford.
_ITERATION_COST, _MOST_PASSES = 6e6, 32


class Passes:
    def __init__(self, target: Target, chains: Chains, sums: Sums) -> None:
        design, (m, n) = target.design, target.design.A.shape
        self.target, self.pairs, self.sums = target, (target.count + 1) // 2, sums
        self.work = design.work(target.count)
        self.work.rest[: target.count] = chains.rest
        self.chains = chains._replace(rest=self.work.rest[: target.count])
        self.scratch = visits.Scratch.empty(self.pairs, len(target.table.mean), design.widest)
        reading: float = design.A.entries * (_SPARSE_COST if design.A.is_sparse else 1)
        reading += m * _ROW_COST + len(design.blocks) * _BLOCK_COST
        # The noisy z pin the coefficients, so further sweeps would gain little.
        wanted = 1 if target.has_labels else max(reading / (n * _COLUMN_COST), _FEWEST_SWEEPS)
        self.sweeps = round(min(wanted, _MOST_SWEEPS))
        cost = reading + self.sweeps * n * _COLUMN_COST + target.has_labels * m * _LABEL_COST
        self.per_iteration = int(np.clip(round(_ITERATION_COST / cost), 1, _MOST_PASSES))
        self._calls, self._learns = Calls(), target.hyper.is_learned.any()
        self._steps: list[Any] = []
        self.add(design.blocks, True)

    def _visit(self, calls: Calls, block: Block, counts: bool) -> int:
        design, prior = self.target.design, self.target.table.of(block.geometry.columns)
        return calls.worker(
            visits.visit, block.geometry, *design.products(calls, block, self.work), self.sweeps,
            counts, design.signs, prior, self.chains, self.sums.x, self.work, self.scratch,
        )  # fmt: skip

    def add(self, blocks: Sequence[Block], counts: bool) -> None:
        """Visit these too. One that is read anew each time cannot be prepared beforehand."""
        calls, target = self._calls, self.target
        for block in blocks:
            is_held = block.store is not None
            self._steps.append(self._visit(calls, block, counts) if is_held else (block, counts))
        shared = target.table, target.hyper, self.chains
        ends = [calls.worker(rows.end_pass, target.rows, target.table, self.chains, self.sums)]
        if target.has_labels:
            ends += [*self._label_moves(), calls.worker(labels.renew, target.rows, *shared)]
        if self._learns:
            own = target.rows.first_noise, self.sums.shifts
            ends.append(calls.worker(parameters.draw_parameters, *shared, *own))
        self._ends = ends
        self._plan = self._planned(calls, [*self._steps, *ends], 0, self.pairs)

    def _label_moves(self) -> list[int]:
        """For the blocks whose columns are sparse, up to what the flat columns can make up for."""
        calls, target, design, moves = self._calls, self.target, self.target.design, []
        for (index, _, lows, _), factor, store in design.blocks:
            offsets = np.subtract(*np.split(lows, 2))
            if isinstance(store, tuple) and np.abs(offsets[design.rank :]).max(initial=0) < 1e-9:
                own = store, factor, index, offsets[: design.rank].copy(), target.table.of(index)
                moves.append(calls.worker(label_moves.step_through, *own, target.rows, self.chains))
        return moves and [calls.worker(label_moves.evaluate, target.rows, self.chains), *moves]

    def _planned(self, calls: Calls, steps: list[Any], first: int, pairs: int) -> list[Any]:
        """The steps, with each run of prepared ones made a single call."""
        plan: list[Any] = []
        run = []
        for step in [*steps, None]:
            if isinstance(step, int):
                run.append(step)
                continue
            if run:
                worker = calls.worker(visits.in_turn, np.array(run), first)
                plan.append(every_part(calls, worker, pairs))
            plan, run = plan + [step] * (step is not None), []
        return plan

    def _follow(self, plan: list[Any], first: int, pairs: int) -> None:
        for step in plan:
            if not isinstance(step, int):
                calls = Calls()
                (step,) = self._planned(calls, [self._visit(calls, *step)], first, pairs)
            invoke(step)

    def take(self) -> None:
        chains = self.chains
        if self.target.has_labels and chains.noise[:, STRETCH].max() > _MOST_STRETCH:
            chains.rest[:], chains.lows[:] = self.target.design.misfits(chains.target, chains.x)
            chains.noise[:, STRETCH] = 0.0
        self._follow(self._plan, 0, self.pairs)

    def take_first(self) -> None:
        """Half of the chains go backwards, or all would give an effect to the same of two twins."""
        half, calls = self.pairs // 2, Calls()
        for order, first, pairs in ((1, half, self.pairs - half), (-1, 0, half)):
            steps = [*self._steps[::order], *self._ends] if pairs else []
            self._follow(self._planned(calls, steps, first, pairs), first, pairs)
