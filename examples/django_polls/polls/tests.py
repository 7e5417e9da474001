"""Ordinary Django tests. The choices come from a data migration, which a flush would empty."""

from urllib.request import urlopen

from django.test import LiveServerTestCase, TestCase


class VoteTests(TestCase):
    def test_a_vote_is_counted(self):
        self.assertEqual(self.client.post("/vote/tea").content, b"1")


class LiveVoteTests(LiveServerTestCase):
    def vote(self, name):
        with urlopen(f"{self.live_server_url}/vote/{name}", data=b"") as response:
            return response.read()

    def test_votes_add_up(self):
        self.assertEqual([self.vote("tea"), self.vote("tea")], [b"1", b"2"])

    def test_each_choice_has_its_own_count(self):
        self.assertEqual([self.vote("tea"), self.vote("coffee")], [b"1", b"1"])
