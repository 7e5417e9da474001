import os

from sqlalchemy import URL, create_engine
from sqlalchemy.orm import sessionmaker

engine = create_engine(
    URL.create(
        "postgresql+psycopg",
        host=os.environ["DB_HOST"],
        port=int(os.environ["DB_PORT"]),
        username=os.environ["DB_USER"],
        password=os.environ["DB_PASSWORD"],
        database=os.environ["DB_NAME"],
    )
)
Session = sessionmaker(engine)
