import uuid

from sqlalchemy.ext.asyncio import AsyncSession

from shop.models import Order, Product


class SoldOutError(Exception):
    pass


async def place_order(session: AsyncSession, product_id: uuid.UUID) -> Order:
    product = await session.get(Product, product_id, with_for_update=True)
    if product is None or product.stock == 0:
        await session.rollback()
        raise SoldOutError
    product.stock -= 1
    session.add(order := Order(product_id=product_id))
    await session.commit()
    return order
