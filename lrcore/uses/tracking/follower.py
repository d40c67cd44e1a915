"""From one frame to the next: where to look, how sure to be, and when to learn."""

import itertools
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel, Field
from scipy import fft

from lrcore.engine.blocks import Array
from lrcore.methods.base import Params
from lrcore.uses.tracking.appearance import Appearance
from lrcore.uses.tracking.detector import Detector, Sightings
from lrcore.uses.tracking.images import Image, has_colour, size_of
from lrcore.uses.tracking.scenery import Scenery, is_scenery

# Evidence is the detector's response over the least that is trusted, so 1 is just sure.
# That least is TRUSTED times the root of the usual response: 0.13 where that is 0.35.
TRUSTED = 0.213
FAINT = 0.72  # Weaker evidence says nothing of where the object is.
FAR = 0.5  # What a response counts for, far from where the object is expected.
UNLIKE = 0.9, 1.3  # Misfits, over those of the other peaks, between which evidence fades away.
CLEARLY = 1.25  # One response, or one fit, is clearly better than another.
REACH = 0.7  # The usual move, in sizes of the object.
LARGEST_AREA = 120  # Cells along the side of one look.
SWEEP = 12  # The most looks in a frame in which the object vanishes at once.
# Of a lost object's log size and angle, tried by turns.
CHANGES = ((0, 0), (0.22, 0), (-0.22, 0), (0, 0), (0, 0.35), (0, -0.35), (0, 0))
LESSON_GAP = 3  # Sure frames to each of the detector's lessons, while the object is steady.
SCENERY_GAP = 4  # Lessons to each record of the scenery.
SCENERY_KEPT = 3


class TrackParams(BaseModel):
    model_config = Params.model_config

    candidates: int = Field(100, ge=10, le=20_000, description="Poses drawn in each frame.")
    motion: float | None = Field(
        None, gt=0, description="Usual move between frames, in pixels. Default: from the box."
    )
    appearance_rank: int = Field(8, ge=0, le=64, description="Size of the appearance subspace.")


class Seen(NamedTuple):
    pose: Array
    response: float
    evidence: float


class Follower(NamedTuple):
    pose: Array
    velocity: Array
    anchor: Array  # The last pose that it was sure of,
    anchor_image: Image  # the frame of it,
    unsure: int  # and the frames since.
    usual: float  # The detector's response while it is sure.
    unlearned: int  # Sure frames since the detector's last lesson.
    detector: Detector
    appearance: Appearance
    past: tuple[Scenery, ...]

    @classmethod
    def of(cls, frame: Array, pose: Array) -> "Follower":
        image = Image.of(frame, pose, has_colour(frame))
        appearance, detector = Appearance.of(image, pose), Detector.of(image, pose)
        past = (Scenery.of(image, pose, detector),)
        return cls(pose, np.zeros(2), pose, image, 0, 0.5, 0, detector, appearance, past)

    def step(
        self, frame: Array, params: TrackParams, random: np.random.Generator
    ) -> tuple["Follower", float, float]:
        """The follower after this frame, its evidence, and the subspace's misfit."""
        image = Image.of(frame, self.anchor, len(self.anchor_image.planes) > 1)
        reach = params.motion or REACH * size_of(self.anchor)
        seen = self._nearby(image, reach)
        if seen.evidence < 1:
            for centre in self._looks(image, not self.unsure and seen.evidence < FAINT):
                seen = self._elsewhere(image, centre, reach, seen)
        pose = self._settled(image, seen, params.candidates, random)
        move = (pose - self.pose)[:2]
        has_jumped = np.hypot(*move) > (reach if self.unsure else 2 * reach)
        velocity = np.zeros(2) if has_jumped else (self.velocity + move) / 2
        moved = self._replace(pose=pose, velocity=velocity, unsure=self.unsure + 1)
        if seen.evidence >= 1:
            moved = moved._taught(image, seen.response, params)
        return moved, seen.evidence, float(self.appearance.misfits(image, pose[None])[0])

    def _nearby(self, image: Image, reach: float) -> Seen:
        expected = self.pose + np.append(self.velocity / 2, np.zeros(4))
        found = self.detector.sightings(image, expected, self._area_within(1.5 * reach), 9)
        evidence = self._evidence(found, self.anchor if self.unsure else expected, reach, FAR)
        misfits = self.appearance.misfits(image, found.poses)
        evidence *= np.interp(misfits / (np.median(misfits) + 1e-9), UNLIKE, (1, 0))
        best = evidence.argmax()
        seen = Seen(found.poses[best], float(found.responses[best]), float(evidence[best]))
        is_steady = not self.unsure and seen.response > 0.9 * self.usual
        if seen.evidence > FAINT and not is_steady and self._is_other(image, seen, reach):
            return seen._replace(evidence=0.0)
        return seen

    def _looks(self, image: Image, everywhere: bool) -> list[Array]:
        """Where to search widely: about the last sure place, and over the whole frame, by turns."""
        growth, turn = CHANGES[self.unsure % len(CHANGES)]
        pose = self.anchor + np.array([0, 0, growth, growth, turn, 0])
        cells = np.subtract(self._wide_area(image, pose), self.detector.weights.shape[1:])
        sides = np.minimum((cells * _cell(pose, self.detector))[::-1], image.extent)
        first, last = sides / 2, image.extent - sides / 2
        counts = np.ceil(image.extent / sides - 0.05).astype(int)
        places = [np.array(p) for p in itertools.product(*map(np.linspace, first, last, counts))]
        places.sort(key=lambda place: np.hypot(*(place - pose[:2])))
        if everywhere:
            places = places[:SWEEP]
        elif self.unsure % 2:
            places = [places[-1 - self.unsure // 2 % len(places)]]
        else:
            places = [pose[:2].clip(first, last)]
        return [np.append(place, pose[2:]) for place in places]

    def _wide_area(self, image: Image, pose: Array) -> tuple[int, int]:
        frame = image.extent[::-1] / _cell(pose, self.detector)
        return _area(frame + self.detector.weights.shape[1:])

    def _area_within(self, distance: float) -> tuple[int, int]:
        span = 2 * distance / _cell(self.anchor, self.detector) + self.detector.weights.shape[1:]
        return _area(np.maximum(self.detector.window(), span))

    def _elsewhere(self, image: Image, centre: Array, reach: float, best: Seen) -> Seen:
        """What a wide look finds, if the subspace bears it out and it beats the best so far."""
        found = self.detector.sightings(image, centre, self._wide_area(image, centre), 12)
        misfits = self.appearance.misfits(image, found.poses)
        # However far away, what answers as the object usually does counts in full.
        evidence = self._evidence(found, self.anchor, reach, self._clarity(found.responses))
        evidence *= CLEARLY * misfits < np.median(misfits)
        for k in np.argsort(-evidence)[:3]:
            seen = Seen(found.poses[k], float(found.responses[k]), float(evidence[k]))
            is_better = seen.evidence > max(FAINT, CLEARLY * best.evidence)
            if is_better and not self._is_other(image, seen, reach):
                return seen
        return best

    def _evidence(
        self, found: Sightings, expected: Array, reach: float, least: Array | float
    ) -> Array:
        distances = np.hypot(*(found.poses - expected)[:, :2].T) / self._range(reach)
        nearness = np.maximum(FAR + (1 - FAR) / (1 + distances**2), least)
        # The longer it looks, the better the best match that chance will bring.
        wariness = 1 + 0.6 * self.unsure / (self.unsure + 5)
        return np.asarray(found.responses * nearness / (wariness * TRUSTED * np.sqrt(self.usual)))

    def _range(self, reach: float) -> float:
        """How far a thing may have moved since the last sure frame."""
        return reach * (1 + 0.3 * self.unsure)

    def _is_other(self, image: Image, seen: Seen, reach: float) -> bool:
        """Whether it was there while the object was elsewhere: as scenery, or as a look-alike."""
        if is_scenery(image, seen.pose, self.detector, self.past):
            return True
        if np.hypot(*(seen.pose - self.anchor)[:2]) < reach:
            return False
        area = self._area_within(self._range(reach))
        then = self.detector.sightings(self.anchor_image, seen.pose, area, 4)
        is_apart = (np.abs(then.poses - self.anchor)[:, :2] > np.exp(self.anchor[2:4]) / 2).any(1)
        return bool((CLEARLY * then.responses[is_apart] > seen.response).any())

    def _settled(
        self, image: Image, seen: Seen, candidates: int, random: np.random.Generator
    ) -> Array:
        """The subspace is exact on rigid things, and the detector steady on others. Both count."""
        change = self.appearance.refined(image, seen.pose, candidates, random) - seen.pose
        change[:2] *= 0.7
        change[2:] += self.detector.reshaping(image, seen.pose)[2:]
        change[2:] *= self._clarity(seen.response) / 2
        pose = seen.pose + change
        pose[4:] *= 0.98  # Most things stay upright, and an angle's errors would add up.
        if seen.evidence < FAINT:
            pose[2:] += 0.2 * (self.anchor - pose)[2:]
        pose[:2] = pose[:2].clip(0, image.extent)
        pose[2:4] = pose[2:4].clip(np.log(2), np.log(2 * image.extent))
        return pose

    def _clarity(self, response: Array | float) -> Array:
        """A view that is partly hidden has less say in the shape, and in what is learned."""
        return np.asarray(np.minimum(response / self.usual, 1))

    def _taught(self, image: Image, response: float, params: TrackParams) -> "Follower":
        detector, past, unlearned = self.detector, self.past, self.unlearned + 1
        # The detector's lessons are the dearest step, and a steady object needs few.
        if unlearned >= LESSON_GAP or response < 0.7 * self.usual or detector.views < 5:
            weight = float(self._clarity(response))
            detector, unlearned = detector.taught(image, self.pose, weight), 0
            if detector.views % SCENERY_GAP == 0:
                past = (*past, Scenery.of(image, self.pose, detector))[-SCENERY_KEPT:]
        return self._replace(
            anchor=self.pose,
            anchor_image=image,
            unsure=0,
            usual=self.usual + max(0.05, 1 / (detector.views + 2)) * (response - self.usual),
            unlearned=unlearned,
            detector=detector,
            appearance=self.appearance.taught(image, self.pose, params.appearance_rank),
            past=past,
        )


def _cell(pose: Array, detector: Detector) -> Array:
    """A cell's height and width, in pixels."""
    return np.asarray(np.exp(pose[[3, 2]]) / detector.cells)


def _area(sides: Array) -> tuple[int, int]:
    rows, columns = (fft.next_fast_len(int(min(s, LARGEST_AREA)), real=True) for s in sides)
    return rows, columns
