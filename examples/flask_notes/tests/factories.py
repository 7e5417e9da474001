import factory
from notes.db import Session
from notes.models import Note
from sqlalchemy.orm import scoped_session

session = scoped_session(Session)


class NoteFactory(factory.alchemy.SQLAlchemyModelFactory):
    class Meta:
        model = Note
        sqlalchemy_session = session
        sqlalchemy_session_persistence = "commit"

    text = factory.Sequence(lambda number: f"note {number}")
