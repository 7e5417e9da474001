import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

status = sa.Enum("placed", "shipped", name="order_status")


def upgrade() -> None:
    op.create_table(
        "orders",
        sa.Column("id", sa.Uuid, primary_key=True),
        sa.Column("product_id", sa.Uuid, sa.ForeignKey("products.id"), nullable=False),
        sa.Column("status", status, nullable=False, server_default="placed"),
    )


def downgrade() -> None:
    op.drop_table("orders")
    status.drop(op.get_bind())
