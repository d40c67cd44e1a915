"""The routes that describe the service itself."""

from fastapi import APIRouter

from lrcore.methods import METHODS
from service.api.parts import Given
from service.models import ClusterInfo, MethodInfo, Methods

router = APIRouter()


@router.get("/methods", summary="The methods, with their parameters")
def list_methods() -> Methods:
    return Methods(
        methods=[
            MethodInfo(name=name, summary=m.summary, params=m.params.model_json_schema())
            for name, m in METHODS.items()
        ]
    )


@router.get("/cluster", summary="The workers, and the dashboard's address")
async def get_cluster(parts: Given) -> ClusterInfo:
    return parts.link.info
