"""Run the studies of a grid, from where any checkpoint has left them."""

import collections
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from .._base.atomic import PathLike
from .._base.compiling import standard_promotion
from .._base.digests import digest, forget_stale_programs
from .._base.parameters import cast_leaves, pick_leaves, replace_leaves
from .._filters.filter import AbstractFilter, default_parameters
from .._parts.localization import with_reach
from .batches import as_mesh, choose_batch_size, is_cpu, paced
from .experiments import AbstractExperiment
from .journal import Inputs, Journal, Snapshot, opened
from .migrations import judged_anew, older_study_inputs
from .monte_carlo import ONE_ITEM, Job, realization_numbers, realize
from .studies import Cell, Studies
from .study import Study, join_studies
from .tuning.tune import tune

# Linux ends a process at 65,530 memory mappings, and one tuning's programs hold 2,000.
_MAPPINGS, _MOST_MAPPINGS = Path("/proc/self/maps"), 50_000


class Task(NamedTuple):
    """A cell that is checked and ready to run. Those of one sweep share their `job`.

    Attributes:
        labels: its `filter`, `experiment` and `members`, as in `Cell`.
        swept: its `names`, `values` and `on_edge`, likewise.
        digest: that of its experiment.
        tune: the options of `tune`, if that comes first.
    """

    labels: tuple[Any, ...]
    swept: tuple[tuple[Any, ...], ...]
    filt: AbstractFilter
    experiment: AbstractExperiment
    job: Job
    digest: str | None
    tune: dict[str, Any] | None = None

    @property
    def label(self) -> str:
        """What errors and checkpoints call it."""
        values = (digest(x) if np.ndim(x) else repr(float(x)) for x in self.swept[1])
        setting = ", ".join(map("{} {}".format, self.swept[0], values))
        return label_of(*self.labels) + f" at {setting}" * bool(setting)

    @property
    def setting(self) -> tuple[Any, ...]:
        """The values of its job's `varied` leaves."""
        return self.swept[1][: len(self.job.varied)]

    def labelled(self, study: Study) -> Study:
        """The study, with the digest of its experiment."""
        return dataclasses.replace(study, experiment=self.digest)

    def tuned_job(self, outcome: "Outcome") -> Job:
        """Its job, with any values that tuning has found."""
        if self.tune is None or not outcome.improved:
            return self.job
        positions = pick_leaves(self.filt, self.tune.get("where", default_parameters))
        filt = with_reach(
            replace_leaves(self.filt, positions, list(outcome.tuned.values()))
        )
        return dataclasses.replace(self.job, filt=cast_leaves(filt, self.job.layout.dtype))


class Outcome(NamedTuple):
    """What a task has given so far: the parts of its study, and its tuning as in `Cell`."""

    parts: list[Study]
    tuned: dict[str, Any]
    improved: bool | None

    @property
    def done(self) -> int:
        """The number of its realizations."""
        return sum(len(part.diverged) for part in self.parts)

    def joined(self) -> Study | None:
        """Its study, which from now on is one part."""
        self.parts[:] = [join_studies(self.parts)] if len(self.parts) > 1 else self.parts
        return self.parts[0] if self.parts else None


def label_of(filter: str | None, experiment: str | None, members: int | None) -> str:
    """A cell in words, or nothing if it has no labels."""
    words = {f"{filter!r}": filter, f"on {experiment!r}": experiment}
    named = [text for text, name in words.items() if name is not None]
    return " ".join(named + [f"with {members} members"] * bool(members))


@contextlib.contextmanager
def naming(label: str) -> Iterator[None]:
    """Say in any error which cell it comes from."""
    try:
        yield
    except Exception as error:
        if label:
            error.add_note(f"This is in the cell {label}.")
        raise


class Runner(NamedTuple):
    """Which realizations each task runs, and how.

    Attributes:
        every: for a lone study, the realizations between checkpoints.
        tune: the options of a benchmark's tuning.
    """

    numbers: np.ndarray
    batch_size: int | None
    mesh: Mesh
    every: int | None = None
    tune: dict[str, Any] | None = None

    @classmethod
    def of(
        cls, first: int, realizations: int, batch_size: int | None, devices: Any
    ) -> Self:
        """From the arguments of `monte_carlo`."""
        return cls(realization_numbers(first, realizations), batch_size, as_mesh(devices))

    def run(
        self, tasks: list[Task], path: PathLike | None, report: Callable[[int, int], Any]
    ) -> Studies:
        """The studies. It reports how many realizations, and how many cells, are done."""
        outcomes: dict[str, Outcome] = {}
        with opened(path, "benchmark" if self.every is None else "study") as journal:
            if path is not None:
                outcomes = self._taken_up(journal, tasks)
            sizes = self._sizes(tasks)

            def snapshot() -> Snapshot:
                found = {label: (x.joined(), *x[1:]) for label, x in outcomes.items()}
                return Snapshot(found if self.every is None else found[""][0], list(found))

            work = self._work(tasks, outcomes, sizes, path is not None)
            journal.follow(work, snapshot, lambda counts: report(*counts))
        return self._studies([(task, outcomes[task.label]) for task in tasks], sizes)

    def _taken_up(self, journal: Journal, tasks: list[Task]) -> dict[str, Outcome]:
        """What the checkpoint holds, once it is known to come from these tasks."""
        forget_stale_programs(
            [(x.filt, x.experiment, x.job.statistics, x.tune) for x in tasks]
        )
        programs = {}
        for number, job in {id(task.job): task.job for task in tasks}.items():
            alone = dataclasses.replace(job, varied=())
            programs[number] = digest(eqx.filter_make_jaxpr(realize)(alone, ONE_ITEM)[0])
        for task in tasks:
            journal.check(task.label, self._inputs(task, programs[id(task.job)]))
        stored = journal.content()
        stored = {"": (stored, {}, None)} if isinstance(stored, Study) else stored or {}
        outcomes = {
            label: Outcome([] if study is None else [study], *tuning)
            for label, (study, *tuning) in stored.items()
        }
        for task in tasks:
            parts = outcomes[task.label].parts if task.label in outcomes else []
            if journal.was_older(task.label):
                parts[:] = [judged_anew(task.job, part) for part in parts]
            parts[:] = map(task.labelled, parts)
        return outcomes

    def _inputs(self, task: Task, program: Any) -> Inputs:
        job, first = task.job.setting(task.setting), int(self.numbers[0])
        given = {
            "lag or analysis_times": (job.lag, job.source.windows),
            "members": job.members,
            "the filter": job.filt,
            "the experiment": (job.source, job.start, job.burn_in, job.threshold),
            "key or first": (job.key, first),
            "statistics or series": (job.statistics, job.series),
        }
        options = (
            None if self.tune is None else self.tune | {"progress": None, "devices": None}
        )
        count = len(self.numbers) if self.every is None else None
        if count is not None:
            given["realizations or tune"] = count, options
        older = functools.partial(
            older_study_inputs, job, task.experiment, first, count, self.tune
        )
        return Inputs(given, (program, digest(options, code=True)), older)

    def _sizes(self, tasks: list[Task]) -> dict[int, int]:
        """The batch size of each job."""
        sizes, counts = {}, collections.Counter(id(task.job) for task in tasks)
        for number, job in {id(task.job): task.job for task in tasks}.items():
            count = len(self.numbers) * (1 if is_cpu(self.mesh) else counts[number])
            count = min(count, self.every or count)
            sizes[number] = choose_batch_size(
                self.batch_size, count, job.footprint(), self.mesh
            )
        return sizes

    def _work(
        self,
        tasks: list[Task],
        outcomes: dict[str, Outcome],
        sizes: dict[int, int],
        is_kept: bool,
    ) -> Iterator[tuple[tuple[int, int], bool | None]]:
        """Add to the outcomes. After each step, give the counts and whether to save."""
        count, groups = len(self.numbers), collections.defaultdict(list)
        done = {
            x.label: min(outcomes[x.label].done, count)
            for x in tasks
            if x.label in outcomes
        }
        total, finished = sum(done.values()), list(done.values()).count(count)
        if total:
            yield (total, finished), None
        for task in tasks:
            if (first := done.get(task.label, 0)) < count:
                groups[id(task.job), first].append(task)
        for (number, first), group in groups.items():
            task, labels = group[0], [each.label for each in group]
            with naming(label_of(*task.labels)):
                if task.tune is not None and task.label not in outcomes:
                    outcomes[task.label] = self._tuned(task, task.tune)
                    yield (total, finished), True
                job = task.tuned_job(outcomes.get(task.label, Outcome([], {}, None)))
                batches = functools.partial(
                    job.batches, self.numbers[first:], mesh=self.mesh,
                    settings=[each.setting for each in group],
                )  # fmt: skip
                is_paced = is_kept and self.batch_size is None
                size, every = sizes[number], self.every or count
                for index, part in (
                    paced(batches, size, self.mesh) if is_paced else batches(size)
                ):
                    own = outcomes.setdefault(labels[index], Outcome([], {}, None))
                    own.parts.append(task.labelled(part))
                    before, new = done.get(labels[index], 0), len(part.diverged)
                    done[labels[index]] = after = before + new
                    total, finished = total + new, finished + (after == count)
                    yield (
                        (total, finished),
                        after == count or after // every > before // every,
                    )
            if _MAPPINGS.exists() and _MAPPINGS.read_bytes().count(b"\n") > _MOST_MAPPINGS:
                jax.clear_caches()

    def _tuned(self, task: Task, options: dict[str, Any]) -> Outcome:
        usual: dict[str, Any] = {
            "devices": list(self.mesh.devices),
            "progress": lambda *_: 0,
        }
        options = usual | options
        found = tune(task.filt, task.experiment, task.job.members, task.job.key, **options)
        if found.ended == "interrupted":
            raise KeyboardInterrupt
        return Outcome(
            [], found.values if found.improved else found.start, bool(found.improved)
        )

    def _studies(
        self, results: list[tuple[Task, Outcome]], sizes: dict[int, int]
    ) -> Studies:
        cells = {}
        for task, outcome in results:
            study = jax.tree.map(itemgetter(slice(len(self.numbers))), outcome.joined())
            fields: list[Any] = [*task.labels, study, *task.swept, *outcome[1:]]
            cells[Cell(*fields)] = task, outcome
        return Studies(tuple(cells), _rerun=functools.partial(self._rerun, cells, sizes))

    @standard_promotion
    def _rerun(
        self,
        known: dict[Cell, Any],
        sizes: dict[int, int],
        cells: Sequence[Cell],
        count: int | None,
    ) -> Studies:
        count = len(self.numbers) if count is None else count
        later = self._replace(numbers=realization_numbers(int(self.numbers[-1]) + 1, count))
        results = [(known[cell][0], known[cell][1]._replace(parts=[])) for cell in cells]
        outcomes = {task.label: outcome for task, outcome in results}
        for _ in later._work([task for task, _ in results], outcomes, sizes, False):
            pass
        return later._studies(results, sizes)
