"""One volume's way into its store: the survey, the pilot and the slabs."""

import json
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from cil_mmgksof.io import store
from cil_mmgksof.io.annotations import annotation_keys, as_json
from cil_mmgksof.io.hdf5_writing import writing_hdf5
from cil_mmgksof.io.loading import Fields, text
from cil_mmgksof.io.provenance import settings_text
from cil_mmgksof.io.results import history_fields
from cil_mmgksof.io.slab_notes import blank_notes, write_note
from cil_mmgksof.model.settings import Settings

from .parts import Part
from .pools import Pool
from .survey import Survey, summarise
from .tasks import run_pilot, solve_part
from .volume import Volume


@dataclass(frozen=True)
class Job:
    """What is to be reconstructed, where, and the bar that shows it."""

    volume: Volume
    parts: list[Part]
    settings: Settings
    pool: Pool
    bar: tqdm

    def survey(self) -> Survey:
        """Read every part once."""
        summaries: dict[Part, Any] = {}
        tasks = {part: partial(summarise, self.volume, part) for part in self.parts}
        self._run("survey", tasks, summaries.__setitem__)
        return Survey(summaries)

    def create_store(self, path: Path, survey: Survey, layout: Fields) -> None:
        """Run the pilot, and make a store with its choices and with the keys in `layout`."""
        part = survey.pilot
        outcomes: dict[Part, Any] = {}
        task = partial(run_pilot, self.volume, part, survey.to_part(self.settings, part))
        self._run("pilot", {part: task}, outcomes.__setitem__)
        fixed, result = outcomes[part]
        given, chosen = self.settings.to_dict(), survey.to_whole(fixed, part).to_dict()
        description = layout | {
            "scan": survey.digest,
            "settings": settings_text(self.settings),
            "choices": as_json({key: chosen[key] for key in given if chosen[key] != given[key]}),
            "noise_norm": chosen["noise_norm"] or 0.0,
            "pilot": [part.solved.start, part.solved.stop],
        }
        description |= history_fields(result.history) | blank_notes(len(self.parts), result.fit)
        description |= annotation_keys(
            pixel_size=result.pixel_size,
            times=result.times,
            length_unit=result.length_unit,
            time_unit=result.time_unit,
            choice=result.choice,
            fit=result.fit,
        )
        shape = (len(result.images), part.volume, *result.images.shape[-2:])
        store.create(path, shape, description)

    def fill_store(self, path: Path, survey: Survey) -> None:
        """Solve the slabs that the store still lacks."""
        with writing_hdf5(path, "r+") as file:

            def keep(part: Part, piece: Any) -> None:
                write_note(file, part.number, part.kept, piece.findings, piece.fit)
                arrays = {"shares": part.shares, "images": piece.images, "flow": piece.flow}
                store.fill(file, part.number, part.written, converged=piece.converged, **arrays)

            fixed = replace(self.settings, **json.loads(text(file["choices"][()])))
            solve = partial(solve_part, self.volume, shape=file["images"].shape)
            tasks = {
                part: partial(solve, part, survey.to_part(fixed, part))
                for part in self.parts
                if store.awaited(file, part.number, part.written)
            }
            self._run("slabs", tasks, keep, done=len(self.parts) - len(tasks))

    def _run(
        self, stage: str, tasks: dict[Part, Any], take: Callable[[Part, Any], None], done: int = 0
    ) -> None:
        bar = self.bar
        bar.set_description(stage, refresh=False)
        bar.reset(done + len(tasks))
        bar.n = bar.last_print_n = bar.initial = done  # Unlike update, this leaves the rate alone.
        bar.refresh()
        with closing(self.pool.run(tasks)) as results:  # Closing cancels what still runs.
            for part, value in results:
                take(part, value)
                bar.update()
