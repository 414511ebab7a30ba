//! Reads certificates and keys from PEM files. For a file in another format, the error gives the command that converts
//! it.

use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use tokio_rustls::rustls::sign::CertifiedKey;

use super::certificate::{Certificate, Side};
use super::tls::crypto_provider;
use super::trust_store::{KEY_KINDS, MAKE_KEY, sign_command};

const MAX_SIZE: u64 = 16 << 20;
const JAVA_KEYSTORES: [[u8; 4]; 2] = [[0xFE, 0xED, 0xFE, 0xED], [0xCE, 0xCE, 0xCE, 0xCE]];
const DER_SEQUENCE: u8 = 0x30;

/// A file's contents. No message quotes them, since they may include a key.
#[derive(PartialEq)]
pub struct PemFile {
    /// The setting or the flag that names the file.
    setting: String,
    path: PathBuf,
    bytes: Vec<u8>,
}

impl PemFile {
    pub fn read(setting: &str, path: &Path) -> Result<Self> {
        let mut bytes = Vec::new();
        fs::File::open(path)
            .and_then(|file| file.take(MAX_SIZE + 1).read_to_end(&mut bytes))
            .with_context(|| format!("{setting}: cannot read {}", path.display()))?;
        ensure!(bytes.len() as u64 <= MAX_SIZE, "{setting}: {} is too large for a PEM file", path.display());
        Ok(Self { setting: setting.into(), path: path.into(), bytes })
    }

    /// The text without byte order marks. Joining files from Windows can leave one before any section.
    fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes).replace('\u{FEFF}', "")
    }

    pub fn certificates(&self) -> Result<Vec<CertificateDer<'static>>> {
        let (setting, path, text) = (&self.setting, self.path.display(), self.text());
        // The header lines of an encrypted key are not base64, so only the certificates' sections are parsed.
        let sections = text.match_indices("-----BEGIN CERTIFICATE-----").map(|(at, _)| &text.as_bytes()[at..]);
        let found = sections.map(CertificateDer::from_pem_slice).collect::<Result<Vec<_>, _>>();
        let found = found.map_err(|_| anyhow!("{setting}: a certificate in {path} is damaged or cut short"))?;
        let advice = || match () {
            () if text.contains("CERTIFICATE REQUEST") => {
                format!("; it is a request, which `{}` signs", sign_command(Side::Server))
            }
            () if text.contains("BEGIN PKCS7") => format!("; convert it with `openssl pkcs7 -print_certs -in {path}`"),
            () if text.contains("BEGIN TRUSTED") || Certificate::parse(&self.bytes).is_some() => {
                format!("; convert it with `openssl x509 -in {path} -out new.pem`")
            }
            () => self.keystore_advice("-nokeys -out new.pem"),
        };
        ensure!(!found.is_empty(), "{setting}: {path} has no certificates in PEM form{}", advice());
        Ok(found)
    }

    fn key(&self) -> Result<PrivateKeyDer<'static>> {
        let (setting, path, text) = (&self.setting, self.path.display(), self.text());
        let convert = format!("`openssl pkey -in {path} -out new.key`");
        PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|_| {
            if text.contains("BEGIN ENCRYPTED") || text.contains("Proc-Type: 4,ENCRYPTED") {
                return anyhow!("{setting}: the key in {path} is encrypted; remove its passphrase with {convert}");
            }
            let advice = match self.keystore_advice("-nocerts -nodes -out new.key") {
                advice if self.bytes.first() == Some(&DER_SEQUENCE) => format!("{advice}, or else with {convert}"),
                advice => advice,
            };
            anyhow!("{setting}: {path} has no private key in PEM form{advice}")
        })
    }

    fn keystore_advice(&self, options: &str) -> String {
        let path = self.path.display();
        if JAVA_KEYSTORES.iter().any(|magic| self.bytes.starts_with(magic)) {
            let export = format!("keytool -importkeystore -srckeystore {path} -destkeystore store.p12");
            format!("; convert this Java keystore with `{export}` and `openssl pkcs12 -in store.p12 {options}`")
        } else if self.bytes.first() == Some(&DER_SEQUENCE) {
            format!("; if it is a PKCS#12 keystore, convert it with `openssl pkcs12 -in {path} {options}`")
        } else {
            String::new()
        }
    }
}

/// Loads a certificate chain and its key. Also returns a warning if the peer is likely to refuse the certificate.
pub fn identity(cert: &PemFile, key: &PemFile, side: Side) -> Result<(CertifiedKey, Option<String>)> {
    let (chain, cert_path, key_path) = (cert.certificates()?, cert.path.display(), key.path.display());
    let signer = crypto_provider().key_provider.load_private_key(key.key()?).map_err(|_| {
        anyhow!("{}: the key in {key_path} must be {KEY_KINDS}; make one with `{MAKE_KEY}`", key.setting)
    })?;
    let identity = CertifiedKey::new(chain, signer);
    let leaf = Certificate::parse(&identity.cert[0]);
    let matches = match &leaf {
        Some(leaf) => identity.key.public_key().is_none_or(|public| public == *leaf.key()),
        None => identity.keys_match().is_ok(),
    };
    ensure!(matches, "{}: {key_path} is not the key of the first certificate in {cert_path}", key.setting);
    let warning = leaf.and_then(|leaf| {
        let wrong_purpose = || (!leaf.is_for(side)).then(|| format!("lacks {} in its extendedKeyUsage", side.usage()));
        let problem = leaf.check_dates(UnixTime::now()).err().or_else(wrong_purpose)?;
        let (setting, sign) = (&cert.setting, sign_command(side));
        Some(format!("{setting}: {leaf} {problem}, so it may be refused; make another with `{MAKE_KEY}` and `{sign}`"))
    });
    Ok((identity, warning))
}
