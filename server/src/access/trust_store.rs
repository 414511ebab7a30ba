//! Decides which certificates of a peer are accepted, for the CQL port and for the import.
//!
//! A file lists certificates. One that is itself in the list is *pinned*, and needs only to be within its dates. Any
//! other needs a chain to a listed authority that is within its dates too. `webpki` checks chains, but refuses two
//! kinds of leaf that `openssl` makes by default: version 1, and `CA:TRUE`. Those two are accepted if a listed
//! authority signed them directly.
//!
//! In every case the handshake then proves that the peer has the certificate's key.

use std::fmt;

use anyhow::{Context, Result};
use tokio_rustls::rustls::client::danger::HandshakeSignatureValid;
use tokio_rustls::rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use tokio_rustls::rustls::pki_types::{CertificateDer, TrustAnchor, UnixTime};
use tokio_rustls::rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme, crypto,
};
use webpki::{EndEntityCert, KeyUsage};
use x509_cert::der::Encode;

use super::certificate::{Certificate, Side, quoted};
use super::tls::crypto_provider;

pub const KEY_KINDS: &str = "RSA of 2048 to 4096 bits, ECDSA P-256 or P-384, or Ed25519";
pub const MAKE_KEY: &str = "openssl req -new -newkey rsa:2048 -nodes -keyout new.key -out new.csr -subj /CN=NAME";

/// The trusted certificates of one file.
#[derive(Debug)]
pub struct TrustStore {
    /// The setting or the flag that names the file.
    setting: String,
    /// Whose certificates are checked.
    side: Side,
    listed: Vec<TrustedCertificate>,
    algorithms: WebPkiSupportedAlgorithms,
}

#[derive(Debug)]
struct TrustedCertificate {
    der: CertificateDer<'static>,
    /// Missing only for a root that is too odd to parse, which `webpki` may still use.
    parsed: Option<Certificate>,
    /// Present if the certificate may sign others.
    anchor: Option<TrustAnchor<'static>>,
}

/// Why a certificate was accepted.
#[derive(PartialEq, Eq)]
pub enum Accepted {
    Pinned,
    Signed,
}

/// Why a certificate was refused, and how to get one that is accepted.
#[derive(Debug)]
pub struct CertificateRejection {
    /// Decides the alert that the peer gets.
    pub kind: CertificateError,
    pub reason: String,
}

impl fmt::Display for CertificateRejection {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.reason)
    }
}

impl std::error::Error for CertificateRejection {}

/// The command with which an authority makes a certificate that suits a side.
pub fn sign_command(side: Side) -> String {
    let names = if side == Side::Server { "\\nsubjectAltName=DNS:HOST,IP:ADDRESS" } else { "" };
    format!(
        "printf 'extendedKeyUsage={}{names}' | openssl x509 -req -in new.csr -CA ca.pem -CAkey ca.key -CAcreateserial \
         -sha256 -days 365 -extfile /dev/stdin -out new.pem",
        side.usage()
    )
}

impl TrustStore {
    pub fn new(setting: &str, side: Side, certificates: Vec<CertificateDer<'static>>) -> Result<Self> {
        let listed = |(der, number): (CertificateDer<'static>, usize)| {
            let parsed = Certificate::parse(&der);
            let anchor = webpki::anchor_from_trusted_cert(&der).ok().map(|anchor| anchor.to_owned());
            let anchor = anchor.filter(|_| parsed.as_ref().is_none_or(Certificate::is_authority));
            (parsed.is_some() || anchor.is_some())
                .then_some(TrustedCertificate { der, parsed, anchor })
                .with_context(|| format!("{setting}: certificate {number} of the file is damaged"))
        };
        let listed = certificates.into_iter().zip(1..).map(listed).collect::<Result<_>>()?;
        Ok(Self {
            setting: setting.into(),
            side,
            listed,
            algorithms: crypto_provider().signature_verification_algorithms,
        })
    }

    fn parsed(&self) -> impl Iterator<Item = &Certificate> {
        self.listed.iter().filter_map(|listed| listed.parsed.as_ref())
    }

    /// A sentence for each listed certificate that cannot admit anyone now.
    pub fn unusable(&self, now: UnixTime) -> impl Iterator<Item = String> {
        self.parsed().filter_map(move |it| Some(format!("{}: {it} {}", self.setting, defect(it, now)?.1)))
    }

    /// The issuers from which a client should choose its certificate. Java's client offers none from any other issuer.
    pub fn issuers(&self) -> Vec<DistinguishedName> {
        let name = |listed: &TrustedCertificate| match &listed.anchor {
            Some(anchor) => Some(DistinguishedName::in_sequence(&anchor.subject)),
            None => listed.parsed.as_ref()?.issuer().to_der().ok().map(DistinguishedName::from),
        };
        self.listed.iter().filter_map(name).collect()
    }

    /// Checks a peer's certificate in everything but a server's name.
    pub fn check(
        &self,
        der: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<Accepted, CertificateRejection> {
        let Some(leaf) = Certificate::parse(der) else {
            let outcome = self.check_chain(der, intermediates, now).map(|()| Accepted::Signed);
            return outcome.map_err(|error| CertificateRejection {
                kind: CertificateError::BadEncoding,
                reason: format!("its certificate cannot be used ({error}); {}", self.make_another()),
            });
        };
        let refusal =
            |(kind, reason)| CertificateRejection { kind, reason: format!("its certificate {leaf} {reason}") };
        let is_pinned = self.listed.iter().any(|listed| listed.der == *der);
        if let Some((kind, defect)) = defect(&leaf, now) {
            let advice = if is_pinned { self.pin_another() } else { self.make_another() };
            return Err(refusal((kind, format!("{defect}; {advice}"))));
        }
        if is_pinned {
            return Ok(Accepted::Pinned);
        }
        let Err(error) = self.check_chain(der, intermediates, now) else { return Ok(Accepted::Signed) };
        let needs_direct_issuer = leaf.is_v1() || error == webpki::Error::CaUsedAsEndEntity;
        // An authority that limits the names below it is left to `webpki`, which checks those.
        let mut issuers = self.authorities(now).filter(|(_, anchor)| anchor.name_constraints.is_none());
        if needs_direct_issuer
            && leaf.is_for(self.side)
            && issuers.any(|(issuer, _)| issuer.is_some_and(|it| leaf.is_signed_by(it, self.algorithms.all)))
        {
            return Ok(Accepted::Signed);
        }
        Err(refusal(self.explain(&leaf, intermediates, &error, now)))
    }

    fn authorities(&self, now: UnixTime) -> impl Iterator<Item = (Option<&Certificate>, &TrustAnchor<'static>)> {
        let all = self.listed.iter().filter_map(|listed| Some((listed.parsed.as_ref(), listed.anchor.as_ref()?)));
        all.filter(move |(parsed, _)| parsed.is_none_or(|it| it.check_dates(now).is_ok()))
    }

    fn check_chain(
        &self,
        der: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<(), webpki::Error> {
        let anchors: Vec<_> = self.authorities(now).map(|(_, anchor)| anchor.clone()).collect();
        let usage = if self.side == Side::Client { KeyUsage::client_auth() } else { KeyUsage::server_auth() };
        let leaf = EndEntityCert::try_from(der)?;
        leaf.verify_for_usage(self.algorithms.all, &anchors, intermediates, now, usage, None, None).map(drop)
    }

    /// Finds the most useful reason for a refusal. The text follows the certificate's name in a sentence.
    fn explain(
        &self,
        leaf: &Certificate,
        intermediates: &[CertificateDer<'_>],
        error: &webpki::Error,
        now: UnixTime,
    ) -> (CertificateError, String) {
        use CertificateError::{BadEncoding, BadSignature, InvalidPurpose, UnknownIssuer};
        let (setting, another) = (&self.setting, self.make_another());
        let pin = format!("add the certificate itself to {setting}");
        let intermediates: Vec<_> = intermediates.iter().take(8).filter_map(|der| Certificate::parse(der)).collect();
        let chain = || [leaf].into_iter().chain(&intermediates);
        let link = chain().find_map(|it| Some((it, self.parsed().find(|listed| it.names_as_issuer(listed))?)));
        let is_signed = |it: &Certificate| self.parsed().any(|listed| it.is_signed_by(listed, self.algorithms.all));
        if leaf.is_self_issued() && !is_signed(leaf) {
            return (
                UnknownIssuer,
                format!("is self-signed and not in {setting} (UnknownIssuer); {pin}, or {another}"),
            );
        }
        let Some((last, issuer)) = link else {
            let issuer = quoted(chain().last().unwrap_or(leaf).issuer());
            let reason = format!("comes from {issuer}, which is not in {setting} (UnknownIssuer)");
            return (UnknownIssuer, format!("{reason}; add that authority, or {another}"));
        };
        let (kind, reason) = if let Some((kind, defect)) = defect(issuer, now) {
            (kind, format!("comes from {issuer} in {setting}, which {defect}"))
        } else if !issuer.is_authority() {
            (UnknownIssuer, format!("comes from {issuer} in {setting}, which is no authority: it lacks CA:TRUE"))
        } else if !leaf.is_for(self.side) {
            (InvalidPurpose, format!("is for another purpose: its extendedKeyUsage lacks {}", self.side.usage()))
        } else if [leaf, last].iter().any(|it| it.signature_algorithms(self.algorithms.all).is_empty()) {
            (BadSignature, "is signed with SHA-1, MD5 or another algorithm that is not accepted".into())
        } else if !is_signed(last) {
            (BadSignature, format!("names {issuer} as its authority, but the one in {setting} did not sign it"))
        } else if leaf.is_v1() || *error == webpki::Error::CaUsedAsEndEntity {
            let kind = if leaf.is_v1() { "X.509 v1" } else { "marked CA:TRUE" };
            (BadEncoding, format!("is {kind}, and so needs its own issuer in {setting}, with no name constraints"))
        } else if let Some((it, (kind, defect))) = intermediates.iter().find_map(|it| Some((it, defect(it, now)?))) {
            (kind, format!("comes through {it}, which {defect}"))
        } else if let Some(it) = intermediates.iter().find(|it| !it.is_authority()) {
            (UnknownIssuer, format!("comes through {it}, which is no authority: it is X.509 v1, or lacks CA:TRUE"))
        } else {
            (BadEncoding, format!("has no sound chain to {issuer} ({error})"))
        };
        (kind, format!("{reason}; {pin}, or {another}"))
    }

    fn make_another(&self) -> String {
        format!("make another with `{MAKE_KEY}` and `{}`", sign_command(self.side))
    }

    fn pin_another(&self) -> String {
        let command = "openssl req -x509 -newkey rsa:2048 -nodes -keyout new.key -out new.pem -days 365 -subj /CN=NAME";
        format!("make another with `{command}`, and add it to {}", self.setting)
    }

    pub fn schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }

    /// Checks the signature of a TLS 1.2 handshake, which proves that the peer has the certificate's key.
    pub fn verify_tls12_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let Some(certificate) = Certificate::parse(der) else {
            return crypto::verify_tls12_signature(message, der, signed, &self.algorithms);
        };
        let mut offered = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        match offered.any(|(_, algorithms)| certificate.has_signed(message, signed.signature(), algorithms)) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    /// Checks the signature of a TLS 1.3 handshake.
    pub fn verify_tls13_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match Certificate::parse(der) {
            Some(it) => verify_tls13_signature_with_raw_key(message, it.key(), signed, &self.algorithms),
            None => crypto::verify_tls13_signature(message, der, signed, &self.algorithms),
        }
    }
}

/// Why a certificate is unusable, whoever signed it. The text follows the certificate's name in a sentence.
fn defect(certificate: &Certificate, now: UnixTime) -> Option<(CertificateError, String)> {
    match certificate.check_dates(now) {
        Err(problem) => Some((CertificateError::Expired, problem)),
        Ok(()) if certificate.has_usable_key() => None,
        Ok(()) => Some((CertificateError::BadEncoding, format!("has a key that is not {KEY_KINDS}"))),
    }
}
