from flask import Flask, request
from sqlalchemy import select

from notes.db import Session
from notes.models import Note

app = Flask(__name__)


@app.post("/notes")
def add_note() -> tuple[dict[str, int], int]:
    with Session.begin() as session:
        session.add(note := Note(text=request.json["text"]))
        session.flush()
        return {"id": note.id}, 201


@app.get("/notes")
def list_notes() -> list[str]:
    with Session() as session:
        return list(session.scalars(select(Note.text).order_by(Note.id)))
