"""cqlengine, the Python driver's object mapper."""

import os
import uuid

from cassandra.cqlengine import columns, connection, management
from cassandra.cqlengine.models import Model
from cassandra.cqlengine.query import BatchQuery, LWTException
from cassandra.cqlengine.usertype import UserType
from cassandra.query import dict_factory

from support import DriverTest

os.environ["CQLENG_ALLOW_SCHEMA_MANAGEMENT"] = "1"


class Place(UserType):
    city = columns.Text()
    floors = columns.List(columns.Integer)


class Post(Model):
    __keyspace__ = "mapped"
    __options__ = {"gc_grace_seconds": 3600}
    blog = columns.UUID(partition_key=True)
    number = columns.Integer(primary_key=True, clustering_order="DESC")
    owner = columns.Text(static=True)
    title = columns.Text(index=True)
    tags = columns.Set(columns.Text)
    edits = columns.List(columns.Integer)
    votes = columns.Map(columns.Text, columns.Integer)
    place = columns.UserDefinedType(Place)


class RatedPost(Post):
    __table_name__ = "post"
    __options__ = {"gc_grace_seconds": 60}
    rating = columns.Double()


class Views(Model):
    __keyspace__ = "mapped"
    page = columns.Text(primary_key=True)
    total = columns.Counter()


class Mapper(DriverTest):
    def setUp(self):
        super().setUp()
        self.session = self.connect()
        self.session.row_factory = dict_factory
        connection.register_connection("test", session=self.session, default=True)
        self.addCleanup(connection.unregister_connection, "test")
        management.create_keyspace_simple("mapped", 1)
        management.sync_table(Post)
        management.sync_table(Views)
        self.blog = uuid.uuid4()

    def test_a_changed_model_alters_its_table(self):
        management.sync_table(RatedPost)
        RatedPost.create(blog=self.blog, number=1, rating=4.5)
        self.assertEqual(RatedPost.get(blog=self.blog, number=1).rating, 4.5)
        table = self.session.cluster.metadata.keyspaces["mapped"].tables["post"]
        self.assertEqual(table.options["gc_grace_seconds"], 60)

    def test_saving_sends_the_changes_to_collections(self):
        place = Place(city="Oslo", floors=[1, 2])
        post = Post.create(blog=self.blog, number=1, tags={"a", "b"}, edits=[2], votes={"x": 1, "y": 2}, place=place)
        post.tags, post.edits, post.votes = {"b", "c"}, [1, 2, 3], {"x": 1, "y": 3}
        post.save()
        Post.objects(blog=self.blog, number=1).update(votes__remove={"x"})
        Post.objects(blog=self.blog).update(owner="me")
        read = Post.get(blog=self.blog, number=1)
        self.assertEqual(
            (read.tags, read.edits, read.votes, read.owner, read.place), ({"b", "c"}, [1, 2, 3], {"y": 3}, "me", place)
        )

    def test_batches_and_queries(self):
        with BatchQuery() as batch:
            for number in range(5):
                Post.batch(batch).ttl(3600).create(blog=self.blog, number=number, title=f"title {number}")
        posts = Post.objects(blog=self.blog)
        posts.filter(number=4).delete()
        self.assertEqual([post.number for post in posts.filter(number__gte=1)], [3, 2, 1])
        self.assertEqual([post.number for post in posts.order_by("number").limit(2)], [0, 1])
        self.assertEqual(posts.filter(number__in=[0, 3, 4]).count(), 2)
        self.assertEqual(Post.get(title="title 2").number, 2)

    def test_conditions(self):
        post = Post.if_not_exists().create(blog=self.blog, number=1, title="first")
        with self.assertRaises(LWTException) as raised:
            post.iff(title="other").update(title="second")
        self.assertEqual(raised.exception.existing, {"[applied]": False, "title": "first"})

    def test_counters(self):
        for _ in range(2):
            Views.objects(page="home").update(total=2)
        self.assertEqual(Views.get(page="home").total, 4)
