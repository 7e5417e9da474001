from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404
from django.urls import path
from django.views.decorators.http import require_POST

from polls.models import Choice


@require_POST
def vote(request: HttpRequest, name: str) -> HttpResponse:
    choice = get_object_or_404(Choice, name=name)
    choice.vote_set.create()
    return HttpResponse(str(choice.vote_set.count()))


urlpatterns = [path("vote/<name>", vote)]
