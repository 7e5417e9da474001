from shop.models import Product


async def make_product(session, name="teapot", stock=1):
    session.add(product := Product(name=name, stock=stock))
    await session.commit()
    return product
