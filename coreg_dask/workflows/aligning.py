"""How each date of `run` or `coregister` gets its correction: alone, in a network, or by the physical model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from coreg_dask.execution.nodes import Node
from coreg_dask.geometry.tiepoints import TiePoints
from coreg_dask.workflows.fitting import DateOnGrid
from coreg_dask.workflows.free_network import FreeNetwork
from coreg_dask.workflows.joint_adjustment import JointAdjustment, split_with_reference
from coreg_dask.workflows.linking import split_delivered
from coreg_dask.workflows.pairing import Link, Pairing, adjust_dates


@dataclass
class Aligning:
    """`goals` are what can be computed before the dates are known to match. The `steps` then finish in turn."""

    pairing: Pairing
    goals: list[Node] = field(default_factory=list)
    steps: list[JointAdjustment | FreeNetwork] = field(default_factory=list)

    @classmethod
    def begin(
        cls,
        pairing: Pairing,
        dates: Sequence[DateOnGrid],
        *,
        by_cameras: bool = False,
        landmarks: Mapping[str, TiePoints] | None = None,
    ) -> Aligning:
        """`dates` are without the reference. The raw ones get the physical model, if they are placed `by_cameras`.

        Any others get a free field afterwards, which leads to the reference as that model has corrected it.
        """
        reference, settings = pairing.reference, pairing.job.settings
        if settings.method != "auto" or settings.model not in (None, "physical"):
            links = [Link(reference, date, landmarks=(landmarks or {}).get(date.date.name)) for date in dates]
            return cls(pairing, pairing.plan_each(links, by_cameras=by_cameras))
        if by_cameras and reference.date.scene.rpc:
            return cls._physical(pairing, dates)
        kept, new = split_delivered(pairing, dates)
        if len(dates) == 1:
            return cls(pairing, pairing.plan_each([Link(reference, date) for date in new]))
        return cls._in_steps(pairing, [FreeNetwork.begin(pairing, kept, new)])

    @classmethod
    def _in_steps(cls, pairing: Pairing, steps: list[JointAdjustment | FreeNetwork]) -> Aligning:
        return cls(pairing, [goal for step in steps for goal in step.goals], steps)

    @classmethod
    def _physical(cls, pairing: Pairing, dates: Sequence[DateOnGrid]) -> Aligning:
        kept, new, is_reference_held = split_with_reference(pairing, [d for d in dates if d.date.scene.rpc])
        steps: list[JointAdjustment | FreeNetwork] = [JointAdjustment.begin(pairing, kept, new, is_reference_held)]
        if projected := [d for d in dates if not d.date.scene.rpc]:
            steps.append(FreeNetwork.begin(pairing, *split_delivered(pairing, projected, may_keep=is_reference_held)))
        return cls._in_steps(pairing, steps)

    def finish(self) -> None:
        for step in self.steps:
            step.finish()
        adjust_dates(self.pairing.job)
