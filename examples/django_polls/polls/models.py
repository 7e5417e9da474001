from django.db import models


class Choice(models.Model):
    name = models.CharField(max_length=40, unique=True)


class Vote(models.Model):
    choice = models.ForeignKey(Choice, on_delete=models.CASCADE)
