"""Secrets that only their label gives away. In the samples, `§` stands for the secret."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from meshnode.base.secrets import has_cue, mask, mask_json
from tests.memory.projects import start_project
from tests.memory.samples import failed

RANDOM = "h4Jk9" + "sPq2Lw8Vb5n"

# Here even a plain word is a secret.
SETTINGS = r"""
DB_PASSWORD=§
export API_KEY="§"
PGPASSWORD=§ psql -h db
GITHUB_TOKEN=§
SECRET_KEY_BASE=§
DB_PASS=§ # staging
DB_PASSWORD_PROD='§'
ENV DB_PASSWORD §
db:⏎  password: §⏎  port: 5432
  - MYSQL_ROOT_PASSWORD=§
  client_secret: '§'
password: |⏎  §⏎user: app
- name: DB_PASSWORD⏎  value: §
[db]⏎password = §
password = "§"
spring.datasource.password=§
password: str = "§"
{"user": "app", "password": "§"}
{"apiKey":"§","n":1}
{\"password\": \"§\"}
{'client_secret': '§'}
:password => "§"
os.environ["DB_PASSWORD"] = "§"
<password>§</password>
Server=db;User Id=sa;Password=§;Encrypt=true
Driver={ODBC};Uid=sa;Pwd=§
jdbc:postgresql://db/shop?user=app&password=§&ssl=true
jdbc:sqlserver://db;user=sa;password=§
host=db user=app password=§ sslmode=require
https://api.example/v1?access_token=§&page=2
https://api.example/v1?a=1&token=§#top
migrate --password=§ --verbose
migrate --token § --verbose
migrate --api-key '§'
["migrate", "--password", "§"]
java -Ddb.password=§ -jar app.jar
mysql -u root -p§ shop
mysqldump -p'§' shop
curl -sS -u app:§ https://api.example
curl --user "app:§" https://api.example
sshpass -p § ssh -p 22 host
docker login -u app -p § registry.example
redis-cli -h cache -a § ping
CREATE USER app IDENTIFIED BY '§';
machine git.example login app password §
curl -H "Authorization: Token §" https://api.example
authorization: basic §
Proxy-Authorization:Bearer §
map[Authorization:[Bearer §]]
headers["Authorization"] = "Bearer §"
req.Header.Set("Authorization", "Bearer §")
{\"Authorization\": [\"ApiKey §\"]}
HTTP_AUTHORIZATION=Bearer §
postgres://app:§/x9@db.example/shop
postgres://app:a#b/§@db/shop
amqp://app:a@b/§@queue.example:5672/x
app:§@tcp(db:3306)/shop
jdbc:oracle:thin:app/§@db:1521:shop
"password":⏎  "§"
curl -X POST \⏎  -u app:§ https://api.example
<private hidden>§</private>
&lt;private&gt;§&lt;/private&gt;
<private >§</private >
< PRIVATE reason="login">§</ private>
<private⏎>§</private⏎>
""".strip().splitlines()

# Here a plain word would be code or prose.
ELSEWHERE = """
token: §
token = "§"
Use password=§, then log in.
The staging password: § (ask first)
connect(password=§)
STRIPE_KEY=§
SENTRY_KEY: §
TOKEN_GITHUB=§
DB_PASSWORD=abc(§
{"auth": "§"}
password: "this is §"
postgres://app:12/§@db/shop
Authorization%3A%20Bearer%20§
setRequestHeader('Authorization', 'Bearer ' + '§')
https://blob.example/f?sv=1&sig=§
//registry.example/:_authToken=§
Cookie: session=§
Authorization: §
Authorization: § was refused
Authorization: Custom §
Authorization: Digest username="app", response="§"
Authorization: AWS4-HMAC-SHA256 Credential=a/b, SignedHeaders=host;date, Signature=§
send Bearer § along
""".strip().splitlines()

ORDINARY = """
password=None
token = next(tokens)
password: str
    password: SecretStr
    password: Optional[str] = None
    password: the user's password
def login(user, password=None, token=""): ...
connect(host=host, user=user, password=password)
connect(host=host, password=pw)
self.password = password
password = request.form["password"]
password = getpass("Password: ")
api_key = settings.API_KEY
API_KEY=os.getenv("API_KEY")
const token = await fetchToken();
token: TokenKind::Ident2,
if password == other: pass
url = "?token=" + token + "&a=b"
DB_PASSWORD=${DB_PASSWORD}
DB_PASSWORD=$DB_PASSWORD
DB_PASSWORD=
password: {{ vault_password }}
token: ${{ secrets.GITHUB_TOKEN }}
API_KEY=<your key>
API_KEY=your-api-key
PASSWORD_FILE=/run/secrets/db PWD=/home/app/src
max_tokens=4096 password_min_length=12 sort_key=name2
token: fix the parser
password: reset flow is broken
secret: do not log it
Unexpected token: '}'
{"password": "is required", "token": "identifier"}
--- PASS: TestLogin2Fa3 (0.00s)
pass=12 fail=0 MAX_TOKEN=4096 SECRET_ID=a1b2c3d4 --auth basic
src/password:12:3 auth: refresh in 2 steps
mysql fails under find . -print
Add a --password option, and --token TOKEN
docker login --password-stdin; psql --no-password shop
mysql -u root -p shop; mkdir -p build; ssh -p 22 host
mysql -P3306 && mkdir -pv build
docker run -u 1000:1000 -p 80:80 app
Authorization: Bearer $TOKEN
headers["Authorization"] = f"Bearer {token}"
Authorization: Bearer tokens are checked first
authorization: check roles before routes
http://localhost:8080/users/a@b.example http://host:${PORT}/a@b
List<PrivateKey> keys; <private-note> <private/> <private key>
""".strip().splitlines()


def spelled(sample, secret):
    return sample.replace("§", secret).replace("⏎", "\n")


@pytest.mark.parametrize(
    ("sample", "secret"),
    [(each, RANDOM) for each in SETTINGS + ELSEWHERE] + [(each, "swordfish") for each in SETTINGS],
)
def test_a_labelled_secret_is_masked_once(sample, secret):
    text = spelled(sample, secret)
    masked, count = mask(text)
    assert (secret in masked, count) == (False, 1), masked
    assert mask(masked) == (masked, 0)
    assert has_cue(json.dumps(text))


@pytest.mark.parametrize(
    ("text", "masked"),
    [
        ("A=1 DB_PASSWORD=a&b;c#d! B=2", "A=1 DB_PASSWORD=[masked password] B=2"),
        ('{"password": "two \\" words", "a": 1}', '{"password": "[masked password]", "a": 1}'),
        ("db:\n  password: blue horse staple # x", "db:\n  password: [masked password] # x"),
        ("Server=a;Pwd=two words;A=b", "Server=a;Pwd=[masked password];A=b"),
        ("Server=a;Pwd={x;y};A=b", "Server=a;Pwd=[masked password];A=b"),
        ("/a?api_key=abcd&b", "/a?api_key=[masked token]&b"),
        ("(password: hunter2).", "(password: [masked password])."),
        (
            "https://a:b/c@host.example/@scope/x",
            "https://a:[masked password]@host.example/@scope/x",
        ),
        (f"TOKEN={RANDOM * 99} next", "TOKEN=[masked token] next"),
    ],
    ids=range(9),
)
def test_the_whole_secret_goes_and_nothing_else(text, masked):
    assert mask(text) == (masked, 1)


@pytest.mark.parametrize("text", ORDINARY)
def test_code_and_prose_stay(text):
    assert mask(text) == (text, 0)


@given(st.lists(st.sampled_from(SETTINGS + ELSEWHERE + ORDINARY), max_size=6))
def test_no_secret_survives_the_lines_around_it(samples):
    assert RANDOM not in mask(spelled("\n".join(samples), RANDOM))[0]


def test_a_field_s_name_or_a_flag_labels_structured_data():
    plain = {"token": "comma", "nextPageToken": RANDOM, "key": RANDOM, "password": None, "n": 1234}

    def data(password, token, number):
        return {
            "db": {"Password": password, "passcode": number, "plain": plain},
            "headers": {"Authorization": [f"Token {token}"], "X-Api-Key": token},
            "env": [{"name": "DB_PASSWORD", "value": password}],
            "argv": ["migrate", "--password", password, "--token", "--verbose"],
        }

    masked = data("[masked password]", "[masked token]", "[masked password]")
    assert mask_json(data("two words", RANDOM, 481516)) == (masked, 6)
    assert mask_json(masked) == (masked, 0)


@pytest.mark.parametrize(
    "piece",
    [
        *("token=", "token='", 'pwd=\\"', "password: |\n ", "--token -", "mysql ", "curl -u "),
        *("mysql -p$", "Authorization: A b=", "bearer ", "ab://a:b/", "@a", "<private ", " "),
    ],
)
def test_a_flood_of_near_misses_is_taken(piece):
    """Each piece starts a match that then fails, or that overlaps the next."""
    text = "PASSWORD=swordfish\nab://a:" + piece * ((1 << 16) // len(piece))
    assert mask(text)[0].startswith("PASSWORD=[masked password]")


def test_an_occurrence_s_fields_are_masked_by_name(node):
    assert node.memory.ingest(failed("a.py", extra={"db_password": RANDOM})).masked == 1
    assert RANDOM.encode() not in b"".join(p.read_bytes() for p in node.path.glob("log.db*"))


def test_a_pass_clears_the_failure_of_a_command_with_a_password(node):
    start_project()
    task = "mysql -pswordfish shop"
    assert node.memory.record_run(task, passed=False).masked == 1
    assert node.memory.broken_by(["mysql -p[masked password] shop"])
    assert node.memory.record_run(task, passed=True).added
    assert b"swordfish" not in b"".join(p.read_bytes() for p in node.path.glob("log.db*"))


@pytest.mark.parametrize("flag", [["--password", "blue horse"], ["--password=blue horse"]], ids=len)
def test_run_masks_all_of_a_password_with_a_space(processes, node, flag):
    start_project()
    assert processes.start(node.path, "run", "--", "false", *flag).wait(60) == 1
    stored = b"".join(path.read_bytes() for path in node.path.glob("log.db*"))
    assert b"[masked password]" in stored
    assert b"horse" not in stored
