"""Where clients count on the very answer that S3 gives. `mod.rs` starts a gateway and runs this."""

import base64
import email.header
import hashlib
import os
import pathlib
import time
import unittest
import urllib.error
import urllib.request
import zlib

from botocore.auth import S3SigV4QueryAuth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from gateway import IN_FOLDERS, InBucket, ghostor, s3

WEEK = 7 * 24 * 3600


def fetch(url, body=None, headers=None):
    request = urllib.request.Request(url, body, headers or {}, method="GET" if body is None else "PUT")
    try:
        answer = urllib.request.urlopen(request)
    except urllib.error.HTTPError as error:
        answer = error
    with answer:
        return answer.status, answer.headers, answer.read()


def decoded(header):
    return str(email.header.make_header(email.header.decode_header(header)))


def crc32(data):
    return zlib.crc32(data).to_bytes(4, "big")


def sha256(data):
    return hashlib.sha256(data).digest()


def text(digest):
    return base64.b64encode(digest).decode()


def await_next_second():
    now = int(time.time())
    while int(time.time()) == now:
        time.sleep(0.02)


class Answers(InBucket):
    def presign(self, method, key, query=None, expires=60):
        request = AWSRequest(method, f"{os.environ['GATEWAY']}/{self.bucket}/{key}", params=query or {})
        S3SigV4QueryAuth(Credentials("access", "secret"), "s3", "us-east-1", expires).add_auth(request)
        return request.url

    def test_a_parameter_counts_as_its_header(self):
        wishes = {"x-amz-meta-ward": "7 b+", "X-Amz-Checksum-Sha256": text(sha256(b"body")), "x-amz-acl": "private"}
        upload = self.presign("PUT", "k", wishes)
        self.assertEqual(fetch(upload, b"body")[0], 200)
        self.assertIn(b"BadDigest", fetch(upload, b"other")[2])
        self.assertIn(b"given twice", fetch(upload, b"body", {"x-amz-meta-ward": "8"})[2])
        self.assertEqual(fetch(f"{upload}&x-amz-copy-source={self.bucket}%2Fk", b"")[0], 403)
        self.assertEqual(fetch(self.presign("PUT", "k", {"x-amz-acl": "public-read"}), b"new")[0], 501)
        hashed = self.presign("PUT", "k", {"X-Amz-Content-Sha256": sha256(b"body").hex()})
        self.assertEqual(fetch(hashed, b"new")[0], 400)
        # Another spelling of what was signed must not store something else.
        self.assertEqual(fetch(upload.replace("%20", "+"), b"body")[0], 200)
        status, headers, body = fetch(self.presign("GET", "k", {"x-amz-checksum-mode": "ENABLED", "x-id": "GetObject"}))
        self.assertEqual((status, body, headers["x-amz-meta-ward"]), (200, b"body", "7 b+"))
        self.assertEqual(headers["x-amz-checksum-sha256"], text(sha256(b"body")))

    def test_the_javascript_sdks_url_takes_any_content(self):
        of_nothing = {"x-amz-checksum-crc32": text(crc32(b"")), "X-Amz-Content-Sha256": "UNSIGNED-PAYLOAD"}
        self.assertIn(b"BadDigest", fetch(self.presign("PUT", "k", of_nothing), b"body")[2])
        status, headers, _ = fetch(self.presign("PUT", "k", {**of_nothing, "x-amz-sdk-checksum-algorithm": "CRC32"}), b"body")
        self.assertEqual((status, headers["x-amz-checksum-crc32"]), (200, text(crc32(b"body"))))

    def test_a_url_is_good_for_a_week_at_most(self):
        self.put("k", b"")
        self.assertEqual(fetch(self.presign("GET", "k", expires=WEEK))[0], 200)
        status, _, body = fetch(self.presign("GET", "k", expires=WEEK + 1))
        self.assertEqual(status, 400)
        self.assertIn(b"AuthorizationQueryParametersError", body)

    def test_each_object_has_the_one_version_null(self):
        keys = ["a", "b c", "d/e", "d/f", "g"]
        for key in keys:
            self.put(key, b"x")
        self.assertNotIn("Status", s3.get_bucket_versioning(Bucket=self.bucket))
        pages = s3.get_paginator("list_object_versions").paginate(Bucket=self.bucket, MaxKeys=2, Delimiter="/")
        pages = pages.build_full_result()
        found = [(item["Key"], item["VersionId"], item["IsLatest"], item["Size"]) for item in pages["Versions"]]
        self.assertEqual(found, [(key, "null", True, 1) for key in ["a", "b c", "g"]])
        self.assertEqual(pages["CommonPrefixes"], [{"Prefix": "d/"}])
        self.assertEqual(self.get("a", VersionId="null"), b"x")
        self.call("head_object", "a", VersionId="null")
        self.call("copy_object", "g", CopySource={"Bucket": self.bucket, "Key": "a", "VersionId": "null"})
        for operation in ["head_object", "delete_object", "get_object_tagging"]:
            self.refused("501" if operation == "head_object" else "NotImplemented", self.call, operation, "a", VersionId="1")
        self.call("delete_object", "a", VersionId="null")
        s3.delete_objects(Bucket=self.bucket, Delete={"Objects": [{"Key": key, "VersionId": "null"} for key in keys[1:]]})
        s3.delete_bucket(Bucket=self.bucket)

    def test_asking_for_what_holds_anyway_succeeds_and_for_more_does_not(self):
        bucket, place = {"Bucket": self.bucket}, {"Bucket": self.bucket, "Key": "k"}
        s3.create_bucket(**bucket, ObjectLockEnabledForBucket=False, ObjectOwnership="BucketOwnerEnforced")
        self.put("k", b"x", ACL="bucket-owner-full-control", Tagging="", RequestPayer="requester")
        self.call("copy_object", "copy", CopySource=place, TaggingDirective="COPY")
        self.assertEqual(s3.get_object_tagging(**place)["TagSet"], [])
        self.refused("NoSuchKey", self.call, "get_object_tagging", "none")
        self.refused("NoSuchBucket", s3.get_bucket_versioning, Bucket="none")
        self.assertEqual(self.get("k", PartNumber=1), b"x")
        self.refused("InvalidPartNumber", self.get, "k", PartNumber=2)
        self.assertEqual(s3.head_object(**place, ResponseContentType="a/b")["ContentType"], "a/b")

        acl = {name: s3.get_object_acl(**place)[name] for name in ["Owner", "Grants"]}
        self.assertEqual([grant["Permission"] for grant in s3.get_bucket_acl(**bucket)["Grants"]], ["FULL_CONTROL"])
        everyone = {"Grantee": {"Type": "Group", "URI": "AllUsers"}, "Permission": "FULL_CONTROL"}
        block = s3.get_public_access_block(**bucket)["PublicAccessBlockConfiguration"]
        no_tags, tags = {"TagSet": []}, {"TagSet": [{"Key": "a", "Value": "b"}]}
        owners = [{"Rules": [{"ObjectOwnership": who}]} for who in ["BucketOwnerEnforced", "ObjectWriter"]]
        for action, target, name, usual, other in [
            (s3.put_object_tagging, place, "Tagging", no_tags, tags),
            (s3.put_bucket_tagging, bucket, "Tagging", no_tags, tags),
            (s3.put_object_acl, place, "ACL", "private", "public-read"),
            (s3.put_object_acl, place, "AccessControlPolicy", acl, {**acl, "Grants": [*acl["Grants"], everyone]}),
            (s3.put_bucket_acl, bucket, "AccessControlPolicy", acl, {**acl, "Grants": []}),
            (s3.put_bucket_versioning, bucket, "VersioningConfiguration", {"Status": "Suspended"}, {"Status": "Enabled"}),
            (s3.put_public_access_block, bucket, "PublicAccessBlockConfiguration", block, {"BlockPublicAcls": False}),
            (s3.put_bucket_ownership_controls, bucket, "OwnershipControls", *owners),
        ]:
            action(**target, **{name: usual})
            self.refused("NotImplemented", action, **target, **{name: other})

        s3.delete_object_tagging(**place)
        for setting, code in [
            ("tagging", "NoSuchTagSet"),
            ("policy", "NoSuchBucketPolicy"),
            ("cors", "NoSuchCORSConfiguration"),
            ("lifecycle", "NoSuchLifecycleConfiguration"),
            ("website", "NoSuchWebsiteConfiguration"),
            ("replication", "ReplicationConfigurationNotFoundError"),
            ("encryption", "ServerSideEncryptionConfigurationNotFoundError"),
        ]:
            self.refused(code, getattr(s3, f"get_bucket_{setting}"), **bucket)
            getattr(s3, f"delete_bucket_{setting}")(**bucket)
        self.refused("ObjectLockConfigurationNotFoundError", s3.get_object_lock_configuration, **bucket)
        for setting in ["logging", "accelerate_configuration", "notification_configuration"]:
            self.assertEqual(list(getattr(s3, f"get_bucket_{setting}")(**bucket)), ["ResponseMetadata"])
        self.assertEqual(s3.get_bucket_request_payment(**bucket)["Payer"], "BucketOwner")
        self.assertFalse(s3.get_bucket_policy_status(**bucket)["PolicyStatus"]["IsPublic"])
        self.assertEqual(self.get("k"), b"x")

    def test_not_modified_has_the_etag(self):
        self.put("k", b"x", CacheControl="max-age=5")
        _, full, _ = fetch(self.presign("GET", "k"))
        for condition in [{"If-None-Match": full["ETag"]}, {"If-Modified-Since": full["Last-Modified"]}]:
            status, headers, body = fetch(self.presign("GET", "k"), headers=condition)
            self.assertEqual((status, body), (304, b""))
            for name in ["ETag", "Last-Modified", "Cache-Control"]:
                self.assertEqual(headers[name], full[name])

    def test_every_answer_has_a_request_id_of_its_own(self):
        ids = {self.put("k", b"")["ResponseMetadata"].get("RequestId")}
        good = self.presign("GET", "k")
        for bad in [self.presign("GET", "none"), good.replace("/k?", "/l?"), good.split("?")[0], f"{good}&x-amz-a=%0A"]:
            _, headers, body = fetch(bad)
            self.assertIn(f"<RequestId>{headers['x-amz-request-id']}</RequestId></Error>".encode(), body)
            ids.add(headers["x-amz-request-id"])
        self.assertEqual(len(ids - {None}), 5)

    def test_metadata_that_is_not_ascii_comes_back(self):
        note = "Grüße, 世界 " * 9 + "!"
        # The command line gives metadata only to objects.
        typed = [] if IN_FOLDERS else ["typed"]
        for key in typed:
            ghostor("put", f"{self.bucket}/{key}", "-", "--meta", f"note={note}", "--meta", "größe=1", given=b"")
            self.assertEqual(self.call("head_object", key)["MissingMeta"], 1)
        self.put("encoded", b"", Metadata={"note": f"=?UTF-8?B?{text(note.encode())}?="})
        self.call("copy_object", "copied", CopySource=f"{self.bucket}/encoded")
        for key in [*typed, "encoded", "copied"]:
            for operation in ["head_object", "get_object"]:
                self.assertEqual(decoded(self.call(operation, key)["Metadata"].get("note", "")), note)
        self.assertEqual(fetch(self.presign("PUT", "linked", {"x-amz-meta-note": note}), b"")[0], 200)
        self.assertEqual(decoded(self.call("head_object", "linked")["Metadata"]["note"]), note)

    def test_a_copied_part_must_lie_within_its_source(self):
        self.put("source", b"0123456789")
        upload = {"UploadId": self.call("create_multipart_upload", "k")["UploadId"]}

        def copy(wanted):
            self.call("upload_part_copy", "k", PartNumber=1, CopySource=f"{self.bucket}/source", CopySourceRange=wanted, **upload)

        for wanted in ["bytes=5-10", "bytes=0-999999", "bytes=5-", "bytes=-5", "bytes=5-4", "0-5"]:
            self.refused("InvalidArgument", copy, wanted)
        self.refused("InvalidRange", copy, "bytes=10-11")
        self.assertNotIn("Parts", self.call("list_parts", "k", **upload))
        copy("bytes=5-9")
        self.assertEqual(self.call("list_parts", "k", **upload)["Parts"][0]["Size"], 5)

    def test_a_multipart_upload_has_the_checksum_that_it_was_begun_with(self):
        bodies = [b"first", b"second"]
        self.put("source", bodies[1])
        for algorithm, digest, asked in [("SHA256", sha256, None), ("CRC32", crc32, None), ("CRC32", crc32, "FULL_OBJECT")]:
            with self.subTest(algorithm=algorithm, asked=asked):
                self.check_upload(bodies, algorithm, digest, asked)
        for wish in [{"ChecksumAlgorithm": "SHA256"}, {}]:
            self.refused("InvalidRequest", self.call, "create_multipart_upload", "k", ChecksumType="FULL_OBJECT", **wish)
        begun = self.call("create_multipart_upload", "k", ChecksumAlgorithm="CRC64NVME")
        self.assertEqual(begun["ChecksumType"], "FULL_OBJECT")

    def check_upload(self, bodies, algorithm, digest, asked):
        field, kind = f"Checksum{algorithm}", asked or "COMPOSITE"
        whole = text(digest(b"".join(bodies)))
        expected = whole if asked else text(digest(b"".join(map(digest, bodies)))) + "-2"
        begun = self.call("create_multipart_upload", "k", ChecksumAlgorithm=algorithm, **({"ChecksumType": asked} if asked else {}))
        self.assertEqual((begun.get("ChecksumAlgorithm"), begun.get("ChecksumType")), (algorithm, kind))
        upload = {"UploadId": begun["UploadId"]}
        answers = [
            self.call("upload_part", "k", PartNumber=1, Body=bodies[0], ChecksumAlgorithm=algorithm, **upload),
            self.call("upload_part_copy", "k", PartNumber=2, CopySource=f"{self.bucket}/source", **upload)["CopyPartResult"],
        ]
        listed = self.call("list_parts", "k", **upload)
        self.assertEqual(listed["ChecksumAlgorithm"], algorithm)
        for described in [answers, listed["Parts"]]:
            self.assertEqual([part[field] for part in described], [text(digest(body)) for body in bodies])
        parts = [{"PartNumber": at + 1, "ETag": part["ETag"], field: part[field]} for at, part in enumerate(answers)]

        def complete(parts=parts, **more):
            return self.call("complete_multipart_upload", "k", MultipartUpload={"Parts": parts}, **upload, **more)

        self.refused("BadDigest", complete, **{field: text(digest(b"other"))})
        self.refused("BadDigest", complete, ChecksumType="COMPOSITE" if asked else "FULL_OBJECT")
        self.refused("InvalidPart", complete, [{**parts[0], field: parts[1][field]}])
        for answer in [
            complete(**{field: expected if algorithm == "SHA256" else expected.split("-")[0]}),
            complete(),
            self.call("head_object", "k", ChecksumMode="ENABLED"),
            self.call("get_object_attributes", "k", ObjectAttributes=["ETag", "Checksum"])["Checksum"],
        ]:
            self.assertEqual((answer[field], answer["ChecksumType"]), (expected, kind))
        self.assertEqual(self.get("k", ChecksumMode="ENABLED"), b"".join(bodies))
        self.refused("NotImplemented", self.get, "k", PartNumber=1)
        # In a folder a copy reads no content, so it has its source's checksum.
        of_copy = expected if IN_FOLDERS else whole
        self.assertEqual(self.call("copy_object", "copy", CopySource=f"{self.bucket}/k")["CopyObjectResult"][field], of_copy)
        self.assertEqual(self.call("head_object", "copy", ChecksumMode="ENABLED")[field], of_copy)

    def test_buckets_and_objects_have_their_real_dates(self):
        def created(name):
            return s3.list_buckets(Prefix=name)["Buckets"][0]["CreationDate"].timestamp()

        made, typed, start = f"{self.bucket}-made", f"{self.bucket}-typed", int(time.time())
        s3.create_bucket(Bucket=made)
        if IN_FOLDERS:
            ghostor("folder", "create", typed)
            ghostor("folder", "put", typed, "k", "-", given=b"")
        else:
            ghostor("put", f"{typed}/k", "-", given=b"")
        end = int(time.time())
        await_next_second()
        s3.create_bucket(Bucket=made)
        head = s3.head_object(Bucket=typed, Key="k")
        self.assertTrue(start <= head["LastModified"].timestamp() <= end, head["LastModified"])
        self.assertEqual(head["Metadata"], {})
        self.assertEqual(s3.list_objects_v2(Bucket=typed)["Contents"][0]["LastModified"], head["LastModified"])
        self.assertTrue(start <= created(made) <= end)
        if not IN_FOLDERS:
            self.check_dates_in_the_home(created, made, typed, head)

    def check_dates_in_the_home(self, created, made, typed, head):
        self.assertIn(head["LastModified"].strftime("modified   %Y-%m-%dT%H:%M:%SZ"), ghostor("stat", f"{typed}/k").decode())
        self.assertEqual(created(typed), head["LastModified"].timestamp())

        marker = pathlib.Path(os.environ["GHOSTOR_HOME"], "s3", made)
        date = created(made)
        os.utime(marker, (1e9, 1e9))
        self.assertEqual(created(made), date)
        self.addCleanup(marker.unlink)
        marker.write_text("ghostor-bucket 2 anything")
        self.refused("InternalError", created, made)
        # As an earlier gateway left it.
        marker.write_text("")
        os.utime(marker, (1e9, 1e9))
        self.assertEqual(created(made), 1e9)

    def test_buckets_come_in_pages(self):
        names = [self.bucket] + [f"{self.bucket}-{number}" for number in range(3)]
        for name in names:
            s3.create_bucket(Bucket=name)
        pages = s3.get_paginator("list_buckets").paginate(Prefix=self.bucket, PaginationConfig={"PageSize": 2})
        self.assertEqual([[bucket["Name"] for bucket in page["Buckets"]] for page in pages], [names[:2], names[2:]])
        self.refused("InvalidArgument", s3.list_buckets, MaxBuckets=10_001)
        self.refused("InvalidArgument", s3.list_buckets, ContinuationToken="?")


unittest.main()
