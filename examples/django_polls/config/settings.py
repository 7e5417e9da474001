SECRET_KEY = "only-for-the-example"
INSTALLED_APPS = ["django.contrib.contenttypes", "polls"]
ROOT_URLCONF = "polls.urls"
STATIC_URL = "static/"
USE_TZ = True
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
DATABASES = {"default": {"ENGINE": "django.db.backends.postgresql", "NAME": "polls"}}
