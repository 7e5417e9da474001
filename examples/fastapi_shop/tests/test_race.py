"""A race needs real commits and two connections, so it uses `testdb`."""

import asyncio

import pytest
from shop.models import Product
from shop.services import SoldOutError, place_order
from sqlalchemy.ext.asyncio import async_sessionmaker

from .factories import make_product


async def test_the_last_item_is_sold_only_once(testdb):
    sessions = async_sessionmaker(testdb.async_engine(), expire_on_commit=False)
    async with sessions() as first, sessions() as second:
        product = await make_product(first, stock=1)
        await first.get(Product, product.id, with_for_update=True)
        rival = asyncio.create_task(place_order(second, product.id))
        waiting = "SELECT FROM pg_locks WHERE NOT granted"
        with testdb.connect(autocommit=True) as observer:
            while not observer.execute(waiting).rowcount:
                await asyncio.sleep(0.01)

        await place_order(first, product.id)

        with pytest.raises(SoldOutError):
            await rival
