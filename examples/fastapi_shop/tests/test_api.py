"""The rollback tier: the services commit, and nothing outlasts the test."""

import pytest
from httpx import ASGITransport, AsyncClient
from shop.api import app
from shop.db import get_session

from .factories import make_product


@pytest.fixture
async def client(testdb_async_session):
    app.dependency_overrides[get_session] = lambda: testdb_async_session
    async with AsyncClient(transport=ASGITransport(app), base_url="http://shop") as client:
        yield client
    app.dependency_overrides.clear()


async def test_an_order_takes_one_from_the_stock(client, testdb_async_session):
    product = await make_product(testdb_async_session, stock=2)
    response = await client.post(f"/products/{product.id}/orders")
    assert (response.status_code, response.json()["status"]) == (201, "placed")
    assert product.stock == 1


async def test_a_product_that_is_sold_out_cannot_be_ordered(client, testdb_async_session):
    product = await make_product(testdb_async_session, stock=0)
    response = await client.post(f"/products/{product.id}/orders")
    assert response.status_code == 409
