"""Visual tracking (section 5.1.2 of the l1 filtering paper).

In each frame a `detector` proposes where the object is, and says how far it stands out. Affine
candidates about that place are scored by their robust fit to a subspace of its `appearance`.
Both learn only while the `follower` is sure, which it never is of what was `scenery` before.
"""

from lrcore.uses.tracking.appearance import Appearance
from lrcore.uses.tracking.follower import TrackParams
from lrcore.uses.tracking.video import Tracked, check, track

__all__ = ["Appearance", "TrackParams", "Tracked", "check", "track"]
