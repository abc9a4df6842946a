//! Reads PEM files. A file may hold several kinds of block, and text between them. No error quotes any of it.

use std::path::Path;

use anyhow::{Result, anyhow, bail, ensure};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};
use stitch_shared::config;

use super::x509::Certificate;

const MAX_FILE: usize = 16 << 20;

/// At least one.
pub fn certificates(path: &Path) -> Result<Vec<Certificate>> {
    let parse = |der| Certificate::parse(der).ok_or_else(|| damaged(path));
    blocks::<CertificateDer>(path, &text(path)?, "CERTIFICATE")?.into_iter().map(parse).collect()
}

/// At least one.
pub fn crls(path: &Path) -> Result<Vec<CertificateRevocationListDer<'static>>> {
    blocks(path, &text(path)?, "X509 CRL")
}

/// In PKCS #8, SEC 1 or PKCS #1.
pub fn key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    let text = text(path)?;
    if text.contains("BEGIN ENCRYPTED PRIVATE KEY") || text.contains("Proc-Type: 4,ENCRYPTED") {
        bail!("{} has a passphrase (write a copy without one with `openssl pkey`)", path.display());
    }
    let mut keys = blocks(path, &text, "PRIVATE KEY")?;
    ensure!(keys.len() == 1, "{} holds {} private keys (keep one)", path.display(), keys.len());
    Ok(keys.remove(0))
}

pub fn damaged(path: &Path) -> anyhow::Error {
    anyhow!("{} is damaged or cut short (copy it again)", path.display())
}

fn text(path: &Path) -> Result<String> {
    let text = config::read_text(path, MAX_FILE).map_err(|cause| anyhow!("{} {cause}", path.display()))?;
    // Pasting often indents a block, which the parser would then skip.
    Ok(text.lines().flat_map(|line| [line.trim(), "\n"]).collect())
}

fn blocks<T: PemObject>(path: &Path, text: &str, label: &str) -> Result<Vec<T>> {
    let blocks: Vec<T> = T::pem_slice_iter(text.as_bytes()).collect::<Result<_, _>>().map_err(|_| damaged(path))?;
    ensure!(!blocks.is_empty(), "{} has no {label} in PEM form (is it the right file?)", path.display());
    Ok(blocks)
}
