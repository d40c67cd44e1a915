"""What a job asks for."""

import math
import sys
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictBool,
    StrictInt,
    StrictStr,
    ValidationError,
)

from lrcore.errors import InputError

Kind = Literal["decompose", "project", "cluster", "track"]
Output = Literal[
    "factors", "u", "s", "vt", "low_rank", "sparse", "row_score", "weights", "foreground",
    "cleaned", "components", "uncertainty", "changes", "anomaly_score", "events",
]  # fmt: skip


def finite_score(given: object) -> object:
    """JSON has no infinity. No score reaches the number that stands for it."""
    return sys.float_info.max if given in (math.inf, "inf", "Infinity") else given


class Spec(BaseModel):
    """A job. Only `input` and `output` are needed; relative locations start at the data root."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        json_schema_extra={"examples": [{"input": "video.zarr", "output": "split.zarr"}]},
    )

    input: str = Field(description="A Zarr store, or any file that `lrcore convert` reads.")
    output: str = Field(description="Where the result goes.")
    kind: Kind = Field("decompose", description="What to do.")
    method: str = Field("auto", description="One of those at /v1/methods.")
    rank: StrictInt | None = Field(None, ge=1, description="Estimated if left out.")
    params: dict[str, Any] = Field(
        default_factory=dict,
        description="The method's parameters, with `max_iter`, `tol` and `scale_columns`.",
    )
    seed: StrictInt = Field(0, ge=0, lt=2**63, description="Fixes every random choice.")
    variable: str | list[str] | None = Field(
        None, description="Which array or sheet; several are decomposed together."
    )
    sample_axis: StrictInt | StrictStr | list[StrictInt | StrictStr] | None = Field(
        None, description="The axis or axes of the rows, by number or name. Default: the first."
    )
    mask: str | None = Field(
        None, description="True where data is observed: a Zarr array, or a variable of the input."
    )
    missing_value: float | None = Field(None, description="A value that marks a gap.")
    unstored: Literal["missing", "zero"] | None = Field(
        None, description="What a sparse matrix's absent entries are. Default: missing."
    )
    pivot: list[str] | None = Field(
        None,
        min_length=3,
        max_length=3,
        description="For a table with a row for each reading: its row, column and value columns.",
    )
    label_columns: StrictInt | None = Field(
        None, ge=0, description="How many leading columns of a table are labels. Default: detected."
    )
    separator: str | None = Field(None, description="Between a table's cells. Default: detected.")
    decimal: Literal[".", ","] | None = Field(None, description="A table's decimal mark.")
    encoding: str | None = Field(None, description="Of a table's text, such as cp1252.")
    header: StrictBool | None = Field(None, description="Whether a table's first row is names.")
    ordered: StrictBool | None = Field(
        None, description="Whether the samples are consecutive times. Default: the data decides."
    )
    keep: list[StrictStr | StrictInt] = Field(
        default_factory=list,
        description="Columns, by label or position, that take no part and come back untouched.",
    )
    auto_keep: StrictBool = Field(
        True, description="Keep a table's ids, codes, years and flags too."
    )
    max_gap: StrictInt = Field(
        0, ge=0, description="Runs of up to so many wholly empty samples are filled too."
    )
    min_score: Annotated[float, BeforeValidator(finite_score)] | None = Field(
        None, ge=0, description="Only outliers of at least this score are replaced; `inf`, none."
    )
    outputs: list[Output] | None = Field(
        None, description="What to write besides the factors. Default: all but the cleaning's."
    )
    overwrite: StrictBool = Field(False, description="Replace an earlier result at `output`.")
    basis: str | None = Field(None, description="For `project`: the result to project onto.")
    n_clusters: StrictInt | None = Field(None, ge=1, description="For `cluster`.")
    box: list[float] | None = Field(
        None, min_length=4, max_length=4, description="For `track`: x, y, width, height."
    )


def parse_spec(fields: dict[str, Any]) -> Spec:
    try:
        return Spec(**fields)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"`{first['loc'][0]}` is {first['input']!r}. {first['msg']}.") from None
