import enum
import uuid

from sqlalchemy import CheckConstraint, Enum, ForeignKey
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column


class Base(DeclarativeBase):
    id: Mapped[uuid.UUID] = mapped_column(primary_key=True, default=uuid.uuid4)


class Status(enum.Enum):
    placed = "placed"
    shipped = "shipped"


class Product(Base):
    __tablename__ = "products"
    __table_args__ = (CheckConstraint("stock >= 0", name="ck_products_stock"),)

    name: Mapped[str] = mapped_column(unique=True)
    stock: Mapped[int]


class Order(Base):
    __tablename__ = "orders"

    product_id: Mapped[uuid.UUID] = mapped_column(ForeignKey("products.id"))
    status: Mapped[Status] = mapped_column(
        Enum(Status, name="order_status"), server_default="placed"
    )
