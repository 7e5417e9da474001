import uuid
from typing import Annotated

from fastapi import Depends, FastAPI, HTTPException
from sqlalchemy.ext.asyncio import AsyncSession

from shop import services
from shop.db import get_session

app = FastAPI()


@app.post("/products/{product_id}/orders", status_code=201)
async def place_order(
    product_id: uuid.UUID, session: Annotated[AsyncSession, Depends(get_session)]
) -> dict[str, str]:
    try:
        order = await services.place_order(session, product_id)
    except services.SoldOutError:
        raise HTTPException(409, "sold out") from None
    return {"id": str(order.id), "status": order.status.value}
