"""Key files as real tools write them."""

from pathlib import Path
from typing import Any

import jwt

from tests.support.cluster import SCRATCH
from tests.support.database import Database
from tests.support.tokens import tool

OPENSSL = """
for kind in rsa ec ed; do
    case $kind in
        rsa) openssl genrsa -traditional -out rsa.traditional 2048 ;;
        ec) openssl ecparam -name secp384r1 -genkey -out ec.traditional ;;
        ed) openssl genpkey -algorithm ED25519 -out ed.traditional ;;
    esac
    openssl pkey -in $kind.traditional -out $kind.pem
    openssl pkey -in $kind.pem -pubout -out $kind.pub
    openssl req -x509 -key $kind.pem -subj /CN=test -out $kind.crt
    openssl req -x509 -key $kind.pem -subj /CN=test -set_serial 0x7f$(openssl rand -hex 31) -out $kind.long.crt
    openssl pkcs12 -export -inkey $kind.pem -in $kind.long.crt -passout pass:x -out $kind.long.p12
    openssl x509 -in $kind.crt -trustout -addtrust serverAuth -out $kind.trusted.crt
    encrypt="openssl pkcs8 -topk8 -in $kind.pem -passout pass:pässword"
    $encrypt -out $kind.aes
    $encrypt -v2 des3 -v2prf hmacWithSHA1 -out $kind.des3
    $encrypt -scrypt -out $kind.scrypt
    keystore="openssl pkcs12 -export -inkey $kind.pem -in $kind.crt -passout pass:pässword"
    $keystore -out $kind.p12
    $keystore -legacy -out $kind.legacy.p12
    openssl pkcs12 -in $kind.p12 -passin pass:pässword -nodes -out $kind.bags
done
openssl rsa -in rsa.pem -RSAPublicKey_out -out rsa.pkcs1.pub
openssl ec -in ec.pem -conv_form compressed -out ec.compressed
openssl genpkey -algorithm RSA-PSS -out pss.pem
openssl genrsa -out small.pem 2040
openssl genpkey -algorithm X25519 -out x25519.pem
openssl ecparam -name secp256k1 -genkey -noout -out k1.pem
openssl pkcs8 -topk8 -in ec.pem -passout pass:x -iter 1000001 -out costly.pem
openssl pkcs12 -export -inkey ec.pem -nocerts -passout pass:x -iter 1000001 -out costly.p12
openssl rsa -in rsa.pem -traditional -aes256 -passout pass:x -out proc-type.pem
cheap="openssl pkcs8 -topk8 -in ed.pem -passout pass:x -outform DER"
$cheap -iter 2 -out cheap.pbkdf2
$cheap -scrypt -scrypt_N 2 -scrypt_r 1 -scrypt_p 1 -out cheap.scrypt
cheap="openssl pkcs12 -export -inkey ed.pem -nocerts -passout pass:x -iter 2"
$cheap -out cheap.p12
$cheap -nomac -out cheap.no-mac.p12
$cheap -nomac -keypbe PBE-SHA1-3DES -out cheap.3des.p12
for kind in rsa ecdsa ed25519; do ssh-keygen -q -t $kind -N '' -f ssh-$kind; done
ssh-keygen -e -f ssh-ed25519.pub > ssh-ed25519.ssh2
openssl genrsa -3 -out e3.pem 2048
openssl genrsa -out weak.pem 1024
openssl crl2pkcs7 -nocrl -certfile rsa.crt -out rsa.p7b
openssl pkcs12 -export -inkey ec.pem -in ec.crt -passout pass:😀 -out emoji.p12
pss="openssl genpkey -algorithm RSA-PSS"
for hashes in sha384-sha384 sha512-sha512 sha512-sha256; do
    $pss -pkeyopt rsa_pss_keygen_md:${hashes%-*} -pkeyopt rsa_pss_keygen_mgf1_md:${hashes#*-} -out pss-$hashes.pem
done
secret="keytool -genseckey -storepass changeit -keystore secrets.p12 -keysize 256"
$secret -alias mac -keyalg HmacSHA256
$secret -alias cipher -keyalg AES
generate="keytool -genkeypair -dname CN=test -storepass changeit -keypass changeit"
$generate -keystore keytool.p12 -alias First -keyalg RSA -keysize 2048
$generate -keystore keytool.p12 -alias second -keyalg EC -groupname secp256r1
$generate -keystore keys.jks -storetype JKS -alias only -keyalg EC -groupname secp256r1
keytool -exportcert -rfc -keystore keytool.p12 -storepass changeit -alias first -file first.crt
"""


def key_files() -> Path:
    """Made once for all the test processes."""
    folder = SCRATCH / "key-files"
    folder.mkdir(exist_ok=True)
    tool("flock", folder, "bash", "-ec", f"[ -e first.crt ] && exit; {OPENSSL}", cwd=folder)
    return folder


def imported(db: Database, key: Any, *arguments: Any, function: str = "import_key", **options: Any) -> Any:
    """What the key would be stored as."""
    with db.connection.transaction(force_rollback=True):
        kid = db.call(function, "shop", key, *arguments, **options)
        state, algorithm, pem = db.one("SELECT state, algorithm, public_pem FROM jwt.keys WHERE kid = %s", kid)
        if state == "static":
            assert jwt.decode(db.sign(static_key=True), pem, [algorithm])
        return kid, state, algorithm, pem
