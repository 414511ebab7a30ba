#!/bin/sh
# Makes the tests' certificates as people do, with OpenSSL 3.0, whose plain `x509 -req` gives X.509 v1.
# The keys protect nothing. NAME.pem has the key rsa.key, unless its name starts with that of another key.
set -eu
cd "$(dirname "$0")"
for key in rsa ca other stranger; do openssl genrsa -out $key.key 2048; done
openssl genrsa -out small.key 1024
openssl ecparam -genkey -name prime256v1 -out ec.key
openssl ecparam -genkey -name secp521r1 -out p521.key
openssl genpkey -algorithm ed25519 -out ed.key
openssl rsa -in rsa.key -traditional -out rsa-pkcs1.key
openssl pkey -in ec.key -out ec-pkcs8.key
openssl pkey -in rsa.key -aes256 -passout pass:secret -out encrypted.key
openssl rsa -in rsa.key -traditional -aes256 -passout pass:secret -out encrypted-pkcs1.key

# make NAME KEY ISSUER ISSUER'S_KEY EXTENSIONS [OPTION]...     An issuer of - is the certificate itself.
make() {
  name=$1 key=$2.key extensions=$5
  if [ "$3" = - ]; then signer="-signkey $key"; else signer="-CA $3.pem -CAkey $4.key"; fi
  shift 5
  printf "$extensions" >extensions
  openssl req -new -key "$key" -subj "/CN=${CN:-$name}" |
    openssl x509 -req $signer -days 36500 ${extensions:+-extfile extensions} "$@" -out "$name.pem"
  rm extensions
}
authority=basicConstraints=critical,CA:TRUE leaf=basicConstraints=CA:FALSE host=subjectAltName=DNS:localhost

make ca ca - - $authority
make ca-v1 ca - - ''
make ca-expired ca - - $authority -days -1
make ca-limited ca - - "$authority\nnameConstraints=permitted;DNS:example.com"
(CN=ca make other-forged-ca other - - $authority)
make other-middle other ca ca $authority

make self-ca rsa - - $authority
make self-leaf rsa - - $leaf
make self-v1 rsa - - ''
make self-for-servers rsa - - "$leaf\nextendedKeyUsage=serverAuth"
make self-expired rsa - - $authority -days -1
make ec-self-v1 ec - - ''
make ed-self ed - - $authority

make v3 rsa ca ca $host
make v1 rsa ca ca ''
make ec-v1 ec ca ca ''
make marked-ca rsa ca ca $authority
make v1-of-v1 rsa ca-v1 ca ''
make v3-of-v1 rsa ca-v1 ca $host
make v3-of-middle rsa other-middle other $host
make v1-of-middle rsa other-middle other ''
make v1-expired rsa ca ca '' -days -1
make v3-expired rsa ca ca $host -days -1
make v1-sha1 rsa ca ca '' -sha1
make small-v1 small ca ca ''
make for-servers rsa ca ca extendedKeyUsage=serverAuth
make marked-ca-for-servers rsa ca ca "$authority\nextendedKeyUsage=serverAuth"
make for-clients rsa ca ca "extendedKeyUsage=clientAuth\n$host"
make v1-of-expired rsa ca-expired ca ''
make v3-of-expired rsa ca-expired ca $host
make v1-of-limited rsa ca-limited ca ''
make v1-forged rsa other-forged-ca other ''
make v3-forged rsa other-forged-ca other $host
make ec-v1-of-leaf ec self-leaf rsa ''
make ec-v3-of-leaf ec self-leaf rsa $host
make ec-of-v1-leaf ec v1 rsa $host
openssl pkcs12 -export -in v3.pem -inkey rsa.key -passout pass:secret -out store.p12
rm ca.key other.key
